//! Which outputs' internal topics the workers are told to remove, and when.

use std::sync::Arc;

use lockstep_crds::names;
use lockstep_operator::object::Kind;
use serde_json::json;

use crate::harness::Harness;

impl Harness {
    /// Points the output at a table, and gives the prefix that its topics then have.
    fn write_to(&mut self, table: &str) -> String {
        let mut outputs = self.cluster.pipeline.data["spec"]["outputs"].clone();
        outputs[0]["sink"]["postgres"]["table"] = table.into();
        self.edit(json!({"outputs": outputs}));
        self.prefix()
    }

    fn prefix(&self) -> String {
        names::aggregation("ns/p", &self.parsed().spec.unwrap().outputs[0])
    }

    fn unused(&self) -> Vec<String> {
        self.state().assignment().unused_prefixes
    }

    /// Edits the SQL until the revision with this number is active.
    fn upgrade_to(&mut self, revision: u32) {
        self.settle();
        while self.state().last_revision < revision {
            self.edit_sql(&format!("SELECT {}", self.seconds));
            self.settle();
        }
    }
}

/// Revision 1 wrote the table `a`, and nine more have written `b`. It gives the prefix for `a`.
fn with_ten_revisions() -> (Harness, String) {
    let mut harness = Harness::running(1);
    let old = harness.prefix();
    harness.write_to("b");
    harness.upgrade_to(10);
    (harness, old)
}

#[test]
fn a_target_is_unused_once_no_stored_revision_has_it_and_until_one_has_it_again() {
    let (mut harness, old) = with_ten_revisions();
    assert_eq!(harness.unused(), [""; 0]);
    harness.upgrade_to(11);
    assert!(harness.cluster.get(Kind::ConfigMap, "p-r1").is_none());
    assert_eq!(harness.unused(), [old.as_str()]);
    harness.upgrade_to(13);
    assert_eq!(harness.unused(), [old.as_str()]);

    harness.write_to("a");
    harness.until(|harness| harness.state().candidate.is_some());
    assert_eq!(harness.unused(), [""; 0]);
}

#[test]
fn the_edit_that_makes_a_revision_expire_may_go_back_to_its_target() {
    let (mut harness, _) = with_ten_revisions();
    harness.write_to("a");
    harness.until(|harness| {
        assert_eq!(harness.unused(), [""; 0]);
        harness.active() == 11
    });
    assert!(harness.cluster.get(Kind::ConfigMap, "p-r1").is_none());
}

#[test]
fn the_target_of_an_old_active_revision_stays_while_those_of_abandoned_candidates_go() {
    let mut harness = Harness::running(1);
    let mut prefixes = Vec::new();
    for number in 2..=13 {
        prefixes.push(harness.write_to(&format!("t{number}")));
        harness.ticks(2);
    }
    assert_eq!((harness.active(), harness.state().last_revision), (1, 13));
    assert_eq!(harness.unused(), prefixes[..2]);
}

#[test]
fn no_prefix_is_lost_wherever_the_operator_is_killed() {
    for writes in 1..=8 {
        let (mut harness, old) = with_ten_revisions();
        harness.writes_to_live = Some(writes);
        harness.upgrade_to(11);
        assert_eq!(harness.unused(), [old], "after {writes} writes");
    }
}

#[test]
fn nothing_is_unused_beside_a_revision_that_cannot_be_read_or_has_another_id() {
    for (from, to) in [(r#""format":1"#, r#""format":2"#), (r#""spec":{"#, r#""spec":{"id":"other","#)] {
        let (mut harness, _) = with_ten_revisions();
        let object = harness.cluster.objects.get_mut(&(Kind::ConfigMap, "p-r5".to_owned())).unwrap();
        let text = &mut Arc::make_mut(object).data["data"]["revision.json"];
        *text = text.as_str().unwrap().replace(from, to).into();
        harness.upgrade_to(11);
        assert_eq!(harness.unused(), [""; 0]);
    }
}
