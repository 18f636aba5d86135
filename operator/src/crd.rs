//! The definition of `TrothCluster`, which Helm installs but never upgrades.

use anyhow::Result;
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::api::{Patch, PatchParams};
use kube::{Api, Client, CustomResourceExt, ResourceExt};

use crate::spec::TrothCluster;

const VERSION_KEY: &str = "troth.dev/version";
const VERSION: &str = env!("CARGO_PKG_VERSION");

fn definition() -> CustomResourceDefinition {
    let mut definition = TrothCluster::crd();
    definition.annotations_mut().insert(VERSION_KEY.into(), VERSION.into());
    definition
}

pub fn yaml() -> Result<String> {
    Ok(format!("# Written by `make crd`.\n{}", serde_saphyr::to_string(&definition())?))
}

/// All releases share the definition, and an older one would drop the fields that it does not know.
pub async fn apply(client: Client) -> Result<()> {
    let (api, name) = (Api::<CustomResourceDefinition>::all(client), TrothCluster::crd_name());
    let installed = api.get_opt(name).await?;
    match installed.as_ref().and_then(|installed| installed.annotations().get(VERSION_KEY)) {
        Some(version) if numbers(version) > numbers(VERSION) => {
            tracing::info!(version, "keeping a later definition of TrothCluster");
        }
        _ => {
            // Helm 4 applies it too when it installs, and would fail over another's fields.
            let as_helm = PatchParams::apply("helm").force();
            api.patch(name, &as_helm, &Patch::Apply(definition())).await?;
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
    fn versions_compare_by_their_numbers() {
        assert!(numbers("0.10.0") > numbers("0.9.3"));
        assert_eq!(numbers("1.0.0-rc.1"), numbers("1.0.0"));
    }
}
