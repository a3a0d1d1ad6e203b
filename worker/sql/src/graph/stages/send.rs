//! The end of an edge: from rows to the changes that the next operator, or the results topic, takes.

use crate::execute::RunResult;
use crate::execute::frame::Frame;
use crate::graph::change::{Change, Encoded, RowInfo, Rows};
use crate::graph::encoding::result::ResultValue;
use crate::graph::topology::{Edge, Graph};

/// The rows that have come through an edge's steps, each with when it is late.
pub fn arriving(edge: &Edge, frame: Frame, mut info: Vec<RowInfo>) -> RunResult<Rows> {
    for (info, closes_at) in info.iter_mut().zip(edge.closes.of_rows(&frame)?) {
        info.closes_at = closes_at;
    }
    Ok(Rows { frame, info })
}

impl Rows {
    pub(super) fn retain(self, is_kept: &[bool]) -> RunResult<Self> {
        let frame = self.frame.filter(&is_kept.to_vec().into())?;
        let info = self.info.into_iter().zip(is_kept).filter(|(_, is_kept)| **is_kept).map(|(info, _)| info).collect();
        Ok(Self { frame, info })
    }
}

pub fn encode(graph: &Graph, edge: &Edge, rows: &Rows) -> RunResult<Encoded> {
    if let Some(port) = edge.to {
        return graph.nodes[port.operator].operator.encode(port.input, rows);
    }
    let mut encoded = Encoded::default();
    for (row, (bytes, info)) in graph.results.tail.input.encode(&rows.frame)?.iter().zip(&rows.info).enumerate() {
        let body = ResultValue { source: info.source.clone(), ..ResultValue::row(bytes) }.encode();
        encoded.push(row, Change { key: Vec::new(), body, info: info.clone() });
    }
    Ok(encoded)
}
