//! The definition of `TrothCluster`, which Helm installs but never upgrades.

use anyhow::Result;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::{
    CustomResourceDefinition, JSON, JSONSchemaProps,
};
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, CustomResourceExt, ResourceExt};
use serde_json::json;

use crate::objects::{if_exists, plain};
use crate::spec::TrothCluster;

const VERSION_KEY: &str = "troth.dev/version";
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn definition() -> CustomResourceDefinition {
    let mut definition = TrothCluster::crd();
    definition.annotations_mut().insert(VERSION_KEY.into(), VERSION.into());
    let versions = definition.spec.versions.iter_mut();
    for schema in versions.filter_map(|it| it.schema.as_mut()?.open_api_v3_schema.as_mut()) {
        use_known_formats(schema);
        // Tools such as `helm --wait` take an object that has no status for one that is ready.
        if let Some(status) = schema.properties.as_mut().and_then(|it| it.get_mut("status")) {
            status.default = Some(JSON(json!({ "observedGeneration": -1 })));
        }
    }
    definition
}

/// Kubernetes has no unsigned formats, and warns of each.
fn use_known_formats(schema: &mut JSONSchemaProps) {
    if schema.format.as_deref() == Some("uint32") {
        schema.format = Some("int32".into());
    }
    schema.properties.iter_mut().flat_map(|fields| fields.values_mut()).for_each(use_known_formats);
}

pub fn yaml() -> Result<String> {
    Ok(format!("# Written by `make crd`.\n{}", serde_saphyr::to_string(&definition())?))
}

/// All releases share the definition, and an older one would drop the fields that it does not know.
pub async fn apply(client: Client) -> Result<()> {
    let (api, name) = (Api::<CustomResourceDefinition>::all(client), TrothCluster::crd_name());
    let installed = if_exists(api.get(name).await).map_err(plain)?;
    match installed.as_ref().and_then(|installed| installed.annotations().get(VERSION_KEY)) {
        Some(version) if numbers(version) > numbers(VERSION) => {
            tracing::info!(version, "keeping a later definition of TrothCluster");
        }
        _ => {
            // Helm 4 applies it too when it installs, and would fail over another's fields.
            let as_helm = PatchParams::apply("helm").force();
            api.patch(name, &as_helm, &Patch::Apply(definition())).await.map_err(plain)?;
            tracing::info!(version = VERSION, "applied the definition of TrothCluster");
        }
    }
    Ok(())
}

fn numbers(version: &str) -> Vec<u64> {
    version.split(['.', '-', '+']).map_while(|part| part.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_chart_has_the_definition_that_the_types_give() {
        let committed = include_str!("../../charts/troth/crds/trothcluster.yaml");
        assert!(committed == yaml().unwrap(), "run `make crd`");
    }

    #[test]
    fn the_chart_has_the_version_of_the_programs() {
        let chart = include_str!("../../charts/troth/Chart.yaml");
        let chart: serde_json::Value = serde_saphyr::from_str(chart).unwrap();
        assert_eq!([&chart["version"], &chart["appVersion"]], [VERSION; 2]);
    }

    #[test]
    fn no_format_draws_a_warning_from_kubernetes() {
        assert!(!yaml().unwrap().contains("format: uint"));
    }

    #[test]
    fn versions_compare_by_their_numbers() {
        assert!(numbers("0.10.0") > numbers("0.9.3"));
        assert_eq!(numbers("1.0.0-rc.1"), numbers("1.0.0"));
    }
}
