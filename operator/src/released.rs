//! The fields, chart values and flags of each release must go on working.
//!
//! Each folder in `tests/releases` lists them, a fact on each line. A later version may add facts,
//! and may take away only the need to give a field.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use clap::{Command, CommandFactory};
use serde_json::{Value, json};

use crate::{Cli, crd};

const LISTING: &str = "kubernetes-names.txt";
const REQUIRED: &str = " is required";
/// What is inside these is for Kubernetes to define.
const FOREIGN: [&str; 6] = [
    "affinity",
    "conditions",
    "podSecurityContext",
    "resources",
    "tolerations",
    "topologySpreadConstraints",
];

type Facts = BTreeSet<String>;

fn present() -> Facts {
    let (definition, mut facts) = (crd::definition().spec, Facts::new());
    let (group, names) = (definition.group, definition.names);
    for version in definition.versions.iter().filter(|version| version.served) {
        let kind = format!("{group}/{} {}", version.name, names.kind);
        let aliases = names.short_names.iter().flatten().chain([&names.plural]);
        facts.extend(aliases.map(|alias| format!("{kind} is also called {alias}")));
        facts.extend(of_schema(&kind, &json!(version.schema)["openAPIV3Schema"]));
    }
    let values = include_str!("../../charts/troth/values.schema.json");
    facts.extend(of_schema("values", &serde_json::from_str(values).unwrap()));
    facts.extend(of_command("troth-operator", &Cli::command()));
    facts
}

fn of_schema(path: &str, schema: &Value) -> Facts {
    let each = |key: &str| match &schema[key] {
        Value::Null => Vec::new(),
        Value::Array(items) => items.clone(),
        one => vec![one.clone()],
    };
    let word = |value: Value| value.as_str().unwrap().to_owned();
    let mut facts = Facts::new();
    facts.extend(each("type").into_iter().map(|kind| format!("{path} takes {}", word(kind))));
    facts.extend(each("enum").into_iter().map(|value| format!("{path} takes {value}")));
    if let Some(default) = schema.get("default").filter(|it| !it.is_object()) {
        facts.insert(format!("{path} defaults to {default}"));
    }
    if path.rsplit('.').next().is_some_and(|name| FOREIGN.contains(&name)) {
        return facts;
    }
    facts.extend(each("required").into_iter().map(|it| format!("{path}.{}{REQUIRED}", word(it))));
    for (name, field) in schema["properties"].as_object().into_iter().flatten() {
        facts.extend(of_schema(&format!("{path}.{name}"), field));
    }
    for inner in [&schema["items"], &schema["additionalProperties"]] {
        if inner.is_object() {
            facts.extend(of_schema(&format!("{path}[]"), inner));
        }
    }
    facts
}

fn of_command(path: &str, command: &Command) -> Facts {
    let mut facts = Facts::from([format!("{path} is a command")]);
    let flags = command.get_arguments().filter_map(|argument| argument.get_long());
    facts.extend(flags.map(|flag| format!("{path} takes --{flag}")));
    for inner in command.get_subcommands().filter(|inner| !inner.is_hide_set()) {
        facts.extend(of_command(&format!("{path} {}", inner.get_name()), inner));
    }
    facts
}

/// What has gone, and what is newly required of an object that could be given before.
fn breaches<'a>(then: &'a Facts, now: &'a Facts) -> Vec<&'a String> {
    let gone = then.difference(now).filter(|fact| !fact.ends_with(REQUIRED));
    let demanded = now.difference(then).filter(|fact| {
        let parent = fact.strip_suffix(REQUIRED).and_then(|field| field.rsplit_once('.'));
        parent.is_some_and(|(parent, _)| then.contains(&format!("{parent} takes object")))
    });
    gone.chain(demanded).collect()
}

#[test]
fn no_field_value_or_flag_of_any_release_is_broken() {
    let releases = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/releases")).unwrap();
    let listings = Vec::from_iter(releases.map(|folder| folder.unwrap().path().join(LISTING)));
    assert!(!listings.is_empty());
    let now = present();
    for listing in listings {
        let text = fs::read_to_string(&listing).unwrap_or_else(|why| panic!("{listing:?}: {why}"));
        let then = text.lines().map(String::from).collect();
        let breaches = breaches(&then, &now);
        assert!(breaches.is_empty(), "against {listing:?}, gone or newly required: {breaches:#?}");
    }
}

/// Also writes the listing into the folder that `TROTH_SAMPLE` names.
#[test]
fn a_sample_of_this_version_lists_fields_values_and_flags() {
    let facts = present();
    for fact in [
        "troth.dev/v1alpha1 TrothCluster.spec.backup.to.url takes string",
        "values.image.pullPolicy takes \"Never\"",
        "troth-operator run takes --all-namespaces",
    ] {
        assert!(facts.contains(fact), "{fact}");
    }
    if let Some(folder) = std::env::var_os("TROTH_SAMPLE") {
        let listing = Path::new(&folder).join(LISTING);
        assert!(!listing.exists(), "a sample is never overwritten");
        fs::write(listing, String::from_iter(facts.into_iter().map(|it| it + "\n"))).unwrap();
    }
}

#[test]
fn a_later_version_may_add_but_not_remove_change_or_demand() {
    let object =
        |fields, required| json!({ "type": "object", "properties": fields, "required": required });
    let (text, number) = (json!({ "type": "string" }), json!({ "type": "integer" }));
    let inner = object(json!({ "c": text }), json!(["c"]));
    let then = of_schema("spec", &object(json!({ "a": text }), json!(["a"])));
    for (fields, required, expected) in [
        (json!({ "a": text, "b": inner }), json!([]), None),
        (json!({}), json!([]), Some("spec.a takes string")),
        (json!({ "a": number }), json!(["a"]), Some("spec.a takes string")),
        (json!({ "a": text, "b": text }), json!(["a", "b"]), Some("spec.b is required")),
    ] {
        let now = of_schema("spec", &object(fields, required));
        assert_eq!(breaches(&then, &now), Vec::from_iter(expected));
    }
}
