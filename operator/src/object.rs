//! Kubernetes objects, as the operator holds them.
//!
//! They stay untyped until one pipeline's pass reads them. So an object that does not parse fails no list or watch,
//! and affects no other pipeline.

use std::collections::BTreeMap;
use std::sync::Arc;

use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Event, Pod, ServiceAccount};
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::ResourceExt;
use kube::api::{ApiResource, DynamicObject};
use lockstep_crds::StreamPipeline;
use lockstep_crds::contract::{Document, DocumentError};
use lockstep_crds::names::REVISION_LABEL;

/// A kind of object that the operator reads or writes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    StreamPipeline,
    ConfigMap,
    StatefulSet,
    Pod,
    ServiceAccount,
    Role,
    RoleBinding,
    Event,
}

impl Kind {
    /// The kinds that belong to a pipeline.
    pub const OWNED: [Self; 6] =
        [Self::ConfigMap, Self::StatefulSet, Self::Pod, Self::ServiceAccount, Self::Role, Self::RoleBinding];

    pub fn resource(self) -> ApiResource {
        match self {
            Self::StreamPipeline => ApiResource::erase::<StreamPipeline>(&()),
            Self::ConfigMap => ApiResource::erase::<ConfigMap>(&()),
            Self::StatefulSet => ApiResource::erase::<StatefulSet>(&()),
            Self::Pod => ApiResource::erase::<Pod>(&()),
            Self::ServiceAccount => ApiResource::erase::<ServiceAccount>(&()),
            Self::Role => ApiResource::erase::<Role>(&()),
            Self::RoleBinding => ApiResource::erase::<RoleBinding>(&()),
            Self::Event => ApiResource::erase::<Event>(&()),
        }
    }
}

impl std::fmt::Display for Kind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Debug::fmt(self, f)
    }
}

/// Objects of one namespace, by kind and name.
pub type Objects = BTreeMap<(Kind, String), Arc<DynamicObject>>;

/// A pipeline and the objects that belong to it.
#[derive(Clone, Debug)]
pub struct Snapshot {
    pub pipeline: Arc<DynamicObject>,
    pub objects: Objects,
}

impl Snapshot {
    pub fn is_being_deleted(&self) -> bool {
        self.pipeline.metadata.deletion_timestamp.is_some()
    }

    pub fn get(&self, kind: Kind, name: &str) -> Option<&DynamicObject> {
        self.objects.get(&(kind, name.to_owned())).map(Arc::as_ref)
    }

    /// The objects of a kind that belong to a revision, each with the revision's number.
    pub fn of_revisions(&self, kind: Kind) -> impl Iterator<Item = (u32, &DynamicObject)> {
        let objects = self.objects.iter().filter(move |((each, _), _)| *each == kind);
        objects.filter_map(|(_, object)| Some((object.labels().get(REVISION_LABEL)?.parse().ok()?, object.as_ref())))
    }

    /// The text under a key of a ConfigMap.
    pub fn text(&self, config_map: &str, key: &str) -> Option<&str> {
        self.get(Kind::ConfigMap, config_map)?.data["data"][key].as_str()
    }

    /// The document that a ConfigMap holds, if it holds one.
    pub fn document<D: Document>(&self, config_map: &str) -> Result<Option<D>, DocumentError> {
        self.text(config_map, D::KEY).map(D::decode).transpose()
    }
}
