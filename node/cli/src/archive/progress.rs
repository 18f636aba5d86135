//! A progress bar on standard error.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use troth_archive::{Progress, Step};

const WITH_TOTAL: &str = "{msg} {wide_bar} {bytes} of {total_bytes}, {eta} left";
const WITHOUT_TOTAL: &str = "{msg} {spinner} {bytes} in {elapsed}";
const WAITING: &str = "{msg} {spinner} {elapsed}";

/// It draws only on a terminal, and clears itself when it is dropped.
pub struct Bar(pub ProgressBar);

impl Bar {
    pub fn new() -> Self {
        Self::on(ProgressDrawTarget::stderr())
    }

    pub fn hidden() -> Self {
        Self::on(ProgressDrawTarget::hidden())
    }

    fn on(target: ProgressDrawTarget) -> Self {
        Self(ProgressBar::with_draw_target(None, target).with_finish(ProgressFinish::AndClear))
    }
}

impl Progress for Bar {
    fn begin(&self, step: Step, total_bytes: Option<u64>) {
        let template = match (step, total_bytes) {
            (Step::Committing, _) => WAITING,
            (_, Some(_)) => WITH_TOTAL,
            (_, None) => WITHOUT_TOTAL,
        };
        self.0.set_style(ProgressStyle::with_template(template).expect("the templates are valid"));
        self.0.set_message(match step {
            Step::Reading => "Reading",
            Step::Checking => "Checking",
            Step::Writing => "Writing",
            Step::Committing => "Committing",
            Step::Comparing => "Comparing",
        });
        self.0.set_length(total_bytes.unwrap_or(0));
        self.0.reset();
        self.0.enable_steady_tick(Duration::from_millis(200));
    }

    fn advance(&self, bytes: u64) {
        self.0.inc(bytes);
    }
}
