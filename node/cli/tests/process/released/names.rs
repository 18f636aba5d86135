//! The names that programs may rely on. The Python package and the operator list their own.

use std::collections::BTreeSet;

use super::repository;
use crate::rig::{Program, Rig, troth};

/// They belong to the Python package.
const PASSED_ON: [&str; 2] = ["global", "worker"];

/// Each list with the name of its file.
pub async fn all() -> [(&'static str, BTreeSet<String>); 3] {
    [("commands.txt", commands().await), ("metrics.txt", metrics().await), ("proto.txt", proto())]
}

/// Every command and flag that some `--help` shows.
async fn commands() -> BTreeSet<String> {
    let (mut names, mut unread) = (BTreeSet::new(), vec![String::from("troth")]);
    while let Some(command) = unread.pop() {
        let words: Vec<_> = command.split(' ').skip(1).chain(["-h"]).collect();
        let help = Program::start(&mut troth(&words)).finish().await.succeeds();
        let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
        let listed = listed.map_while(|line| line.split_whitespace().next());
        let listed = listed.filter(|word| *word != "help" && !PASSED_ON.contains(word));
        unread.extend(listed.map(|word| format!("{command} {word}")));

        let first_words = help.lines().filter_map(|line| line.split_whitespace().next());
        let flags = first_words.filter(|word| word.starts_with("--"));
        names.extend(flags.map(|flag| format!("{command} {flag}")));
        names.insert(command);
    }
    names
}

/// Every series with its labels, but for the buckets and the version.
async fn metrics() -> BTreeSet<String> {
    let rig = Rig::one_node().await;
    let (_, page) = rig[0].http_get("/metrics").await.unwrap();
    let name = |line: &'_ str| match line.strip_prefix("# TYPE ") {
        Some(name_and_kind) => Some(name_and_kind.to_owned()),
        None if line.starts_with('#') || line.contains("le=") || line.contains("version=") => None,
        None => Some(line.rsplit_once(' ')?.0.to_owned()),
    };
    page.lines().filter_map(name).collect()
}

/// Every method, field and value of the client protocol, with its number and type.
fn proto() -> BTreeSet<String> {
    let files = protox::compile(["troth/v1/troth.proto"], [repository().join("node/wire/proto")]);
    let (file, mut names) = (files.unwrap().file.remove(0), BTreeSet::new());
    for service in &file.service {
        names.extend(service.method.iter().map(|it| {
            let (service, method) = (service.name(), it.name());
            format!(
                "{}.{service}/{method} {} {}",
                file.package(),
                it.input_type(),
                it.output_type()
            )
        }));
    }
    for message in &file.message_type {
        names.extend(message.field.iter().map(|it| {
            let oneof = it.oneof_index.map(|index| message.oneof_decl[index as usize].name());
            let kind = format!("{:?} {:?}{}", it.label(), it.r#type(), it.type_name());
            let within = oneof.map(|name| format!(" in {name}")).unwrap_or_default();
            format!("{}.{} = {}: {kind}{within}", message.name(), it.name(), it.number())
        }));
    }
    let values = file.enum_type.iter().flat_map(|kind| &kind.value);
    names.extend(values.map(|value| format!("{} = {}", value.name(), value.number())));
    names
}
