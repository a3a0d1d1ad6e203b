//! The CustomResourceDefinition, generated from the types.

use kube::CustomResourceExt;
use serde_json::json;

use crate::StreamPipeline;

/// The CRD, as YAML.
pub fn yaml() -> Result<String, serde_yaml::Error> {
    let mut crd = json!(StreamPipeline::crd());
    // Without this, Flux would call a resource ready that the operator has not seen yet.
    crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["status"]["default"] =
        json!({"observedGeneration": -1});
    Ok(format!("# Generated from the types in crds/src by `make crd`. Do not edit.\n{}", serde_yaml::to_string(&crd)?))
}
