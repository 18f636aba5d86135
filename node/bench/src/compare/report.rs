//! The results as Markdown tables, and as a chart.

use std::collections::BTreeMap;

use itertools::Itertools;
use troth_load::Measured;

use super::{Driver, System, Trial};
use crate::cost::Spent;
use crate::median;

const SYSTEMS: [(System, &str, &str); 3] = [
    (System::Troth, "Troth", "#1b7f5c"),
    (System::Postgres, "PostgreSQL", "#5b86b8"),
    (System::Etcd, "etcd", "#b8925b"),
];

type Outcome = (Measured, Spent);

#[derive(Default)]
pub(super) struct Results(BTreeMap<Trial, BTreeMap<System, Vec<Outcome>>>);

impl Results {
    pub fn add(&mut self, trial: Trial, system: System, outcome: Outcome) {
        self.0.entry(trial).or_default().entry(system).or_default().push(outcome);
    }

    /// A figure of each system, in the order of [`SYSTEMS`]. It is NaN for one that did not run.
    fn figures(&self, trial: Trial, figure: fn(&Outcome) -> f64) -> [f64; 3] {
        SYSTEMS.map(|(it, ..)| median(self.0[&trial].get(&it).into_iter().flatten().map(figure)))
    }

    pub fn print(&self) {
        for (clients, trials) in &self.0.keys().copied().chunk_by(|trial| trial.clients) {
            println!("\nWith {clients} at once: a second, then the median and p99 in ms.\n");
            println!("| Driver | Workload | Troth | PostgreSQL | etcd | Rate | Median | p99 |");
            println!("|---|---|---|---|---|---|---|---|");
            trials.for_each(|trial| self.print_speed(trial));
        }
        println!(
            "\nFor each transaction from Rust: µs of the machine, then Troth's nodes alone.\n"
        );
        println!("| Clients | Workload | Troth | PostgreSQL | etcd | µs | Messages | Syncs |");
        println!("|---|---|---|---|---|---|---|---|");
        self.0.keys().filter(|it| it.driver == Driver::Rust).for_each(|&it| self.print_cost(it));
    }

    /// The last three columns are Troth's figures over those of whichever peer is better at each.
    fn print_speed(&self, trial: Trial) {
        let rates = self.figures(trial, |(it, _)| it.per_second);
        let medians = self.figures(trial, |(it, _)| it.median_ms);
        let p99s = self.figures(trial, |(it, _)| it.p99_ms);
        let cells = itertools::izip!(rates, medians, p99s)
            .map(|(rate, median, p99)| format!("{rate:.0} ({median:.2}, {p99:.1})"));
        let over = |[troth, a, b]: [f64; 3], better: fn(f64, f64) -> f64| troth / better(a, b);
        let ratios = [over(rates, f64::max), over(medians, f64::min), over(p99s, f64::min)];
        let cells = cells.chain(ratios.map(|ratio| format!("{ratio:.2}×"))).join(" | ");
        println!("| {:?} | {} | {cells} |", trial.driver, trial.workload);
    }

    fn print_cost(&self, trial: Trial) {
        let machine = self.figures(trial, |(_, it)| it.machine_us).map(|us| format!("{us:.0}"));
        let [nodes, ..] = self.figures(trial, |(_, it)| it.nodes_us);
        let [messages, ..] = self.figures(trial, |(_, it)| it.messages);
        let [syncs, ..] = self.figures(trial, |(_, it)| it.syncs);
        let (Trial { clients, workload, .. }, machine) = (trial, machine.join(" | "));
        println!(
            "| {clients} | {workload} | {machine} | {nodes:.0} | {messages:.2} | {syncs:.2} |"
        );
    }

    /// The rates with the most clients. The bars of each workload have a scale of their own.
    pub fn chart(&self) -> String {
        const PANEL: usize = 440;
        const ROW: usize = 62;
        let most = self.0.keys().map(|trial| trial.clients).max();
        let trials = self.0.keys().copied().filter(|trial| Some(trial.clients) == most);
        let text = |x, y, text| format!(r#"<text x="{x}" y="{y}">{text}</text>"#);
        let (mut shapes, mut height) = (Vec::new(), 0);
        for (driver, trials) in &trials.chunk_by(|trial| trial.driver) {
            let left = 12 + PANEL * driver as usize;
            let title = format!("A second, from {} {driver:?} clients", most.unwrap_or(0));
            shapes.push(text(left, 22, title));
            for (top, trial) in (40..).step_by(ROW).zip(trials) {
                let rates = self.figures(trial, |(it, _)| it.per_second);
                shapes.push(text(left, top + 29, trial.workload.to_string()));
                for (y, ((_, name, colour), rate)) in
                    (top..).step_by(17).zip(SYSTEMS.into_iter().zip(rates))
                {
                    let width = (210.0 * rate / rates.into_iter().fold(0.0, f64::max)) as usize;
                    let (x, size) = (left + 84, format!(r#"width="{width}" height="15""#));
                    shapes.push(format!(r#"<rect x="{x}" y="{y}" {size} fill="{colour}"/>"#));
                    shapes.push(text(x + width + 5, y + 12, format!("{name} {rate:.0}")));
                }
                height = top + ROW;
            }
        }
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{}\" height=\"{height}\" \
             font-family=\"sans-serif\" font-size=\"12\">\n\
             <rect width=\"100%\" height=\"100%\" fill=\"white\"/>\n{}\n</svg>\n",
            2 * PANEL + 12,
            shapes.join("\n")
        )
    }
}
