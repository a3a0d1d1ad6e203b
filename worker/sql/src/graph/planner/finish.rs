//! Completes a graph: numbers its stages, picks the watermarks that are in force, and fingerprints it.

use super::stream::Stream;
use super::{Planner, micros, single_aggregate};
use crate::error::PlanResult;
use crate::expr::ColumnId;
use crate::graph::expiry::Expiry;
use crate::graph::topology::{BranchWatermark, Graph, ResultForm, Retention, TimeBounds};
use crate::lineage::hash;
use crate::stream::{UNUSED_TTL, UNUSED_WATERMARK};

impl Planner<'_> {
    pub(super) fn finish(
        mut self,
        stream: Stream,
        has_stage_for_keys: Option<bool>,
        suffix: &str,
    ) -> PlanResult<Graph> {
        let results = self.results(stream, has_stage_for_keys)?;
        let stages = self.number_stages();
        self.forget_unused_watermarks();
        let used = self.watermarks(|id| self.used_watermarks.contains(&id));
        let mut fingerprint = self.fingerprint(&used, suffix);
        if self.is_single && matches!(results.form, ResultForm::BySinkKey { .. }) {
            fingerprint += "; with a stage for the sink's keys";
        }
        let time_bounds = self.time_bounds(!used.is_empty());
        let watermarks = if used.is_empty() && self.options.ttl.is_some() { self.watermarks_for_ttl() } else { used };
        self.warn_of_growth();
        if self.options.watermark.is_some() && watermarks.is_empty() {
            self.warnings.push(UNUSED_WATERMARK.to_owned());
        }
        Ok(Graph {
            branches: self.branches,
            nodes: self.nodes,
            stages,
            results,
            watermarks,
            ttl_micros: self.options.ttl.map(micros),
            fingerprint,
            time_bounds,
            warnings: self.warnings,
        })
    }

    /// Numbers the stages in the order of their last operators, and says how many there are.
    fn number_stages(&mut self) -> usize {
        let mut order = Vec::new();
        for node in &self.nodes {
            order.retain(|stage| *stage != node.stage);
            order.push(node.stage);
        }
        for node in &mut self.nodes {
            node.stage = order.iter().position(|stage| *stage == node.stage).unwrap_or_default();
        }
        order.len()
    }

    /// A watermark that drops no state makes no row late.
    fn forget_unused_watermarks(&mut self) {
        let keep_used =
            |expiry: &mut Expiry| expiry.times.retain(|time| time.watermarks.is_subset(&self.used_watermarks));
        for branch in &mut self.branches {
            keep_used(&mut branch.edge.closes);
        }
        for node in &mut self.nodes {
            keep_used(&mut node.edge.closes);
            if let Some(rows) = &mut node.rows {
                keep_used(&mut rows.expiry);
            }
        }
    }

    fn watermarks(&self, is_chosen: impl Fn(ColumnId) -> bool) -> Vec<BranchWatermark> {
        let mut watermarks = Vec::new();
        for (index, branch) in self.branches.iter().enumerate() {
            if let Some(time) = branch.event_time.as_ref().filter(|time| is_chosen(time.id)) {
                let column = Some(self.columns.name(time.column));
                watermarks.push(BranchWatermark {
                    branch: index,
                    column,
                    delay: time.delay,
                    idle_after: time.idle_after,
                });
            }
        }
        watermarks
    }

    /// `state.ttl` goes by the query's watermarks, or if it has none by the records' Kafka timestamps.
    fn watermarks_for_ttl(&self) -> Vec<BranchWatermark> {
        let declared = self.watermarks(|_| true);
        if !declared.is_empty() {
            return declared;
        }
        let of_kafka = |branch| BranchWatermark { branch, column: None, delay: Default::default(), idle_after: None };
        (0..self.branches.len()).map(of_kafka).collect()
    }

    fn fingerprint(&self, used: &[BranchWatermark], suffix: &str) -> String {
        if self.is_single {
            return single_aggregate::fingerprint(
                self.analysis,
                self.options,
                self.single_grouping.as_ref(),
                used.len(),
            ) + suffix;
        }
        let time_of = |watermark: &BranchWatermark| self.branches[watermark.branch].time_column();
        let times = used.iter().filter_map(time_of).map(|column| self.columns.meaning(column));
        let meaning = hash(
            self.columns.zone.name(),
            self.meanings.iter().copied().chain(times).chain(self.meanings_of_branch_filters()),
        );
        let operators = Vec::from_iter(self.nodes.iter().map(|node| &node.description.name[..]));
        format!("{}; over rows that the query defines as {meaning:016x}", operators.join(", "))
    }

    fn time_bounds(&self, has_watermark: bool) -> TimeBounds {
        if !has_watermark {
            return TimeBounds { windows: 0, reach_micros: None };
        }
        let columns = &self.columns;
        let mut parts = Vec::from_iter(columns.windows.keys().chain(&columns.sessions).map(|&id| columns.meaning(id)));
        parts.extend(self.waits_micros.iter().map(|micros| micros.cast_unsigned()));
        parts.sort_unstable();
        parts.dedup();
        let is_dropped = self.nodes.iter().all(|node| match node.description.retention {
            Retention::Watermark(_) => true,
            Retention::Bounded => node.description.is_for_sink,
            Retention::Grows(_) => false,
        });
        let sizes = columns.windows.values().map(|(_, size)| *size).fold(0, i64::saturating_add);
        TimeBounds {
            windows: if parts.is_empty() { 0 } else { hash("windows", parts) },
            reach_micros: self.reach_micros.filter(|_| is_dropped).map(|reach| reach.saturating_add(sizes)),
        }
    }

    fn warn_of_growth(&mut self) {
        let descriptions = self.nodes.iter().map(|node| &node.description);
        let mut growing = Vec::from_iter(descriptions.filter(|it| matches!(it.retention, Retention::Grows(_))));
        if growing.iter().any(|it| !it.is_for_sink) {
            growing.retain(|it| !it.is_for_sink);
        }
        let mut keyless = None;
        if self.options.ttl.is_some() {
            keyless = growing.iter().find(|it| it.key.is_empty() && !it.is_for_sink).map(|it| &it.name);
        }
        if let Some(name) = keyless {
            self.warnings.push(format!("its {name} has no key, so state.ttl forgets nothing of that, and it can grow"));
            growing.retain(|it| !it.key.is_empty());
            if growing.is_empty() {
                return;
            }
        }
        let names = Vec::from_iter(growing.iter().map(|it| &it.name[..])).join(", ");
        let warning = match (growing.is_empty(), self.options.ttl.is_some()) {
            (true, false) => return,
            (true, true) => UNUSED_TTL.to_owned(),
            (false, false) => format!(
                "its state grows for ever, with each new key ({names}); to bound it, set a watermark and use its column in a \
                 window or a join's time bound, or set state.ttl"
            ),
            (false, true) => format!(
                "state.ttl forgets keys ({names}). Their rows stay in the target, and a key that comes back starts anew, so \
                 its rows can differ from a batch query's"
            ),
        };
        self.warnings.push(warning);
    }
}
