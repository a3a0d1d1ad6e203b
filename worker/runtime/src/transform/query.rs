//! The transform of an output that keeps no state of its own: just its query.

use std::sync::Arc;

use async_trait::async_trait;
use lockstep_sql::{Query, QueryInput, RunError};

use crate::executor::Executor;
use crate::stage::prefetch::start_query;
use crate::transform::interface::{RangeReads, Transform, Transformed};

pub struct QueryTransform {
    pub query: Query,
    pub executor: Arc<dyn Executor>,
}

#[async_trait]
impl Transform for QueryTransform {
    async fn run(&mut self, input: &QueryInput, _: &mut RangeReads) -> Result<Transformed, RunError> {
        let output = start_query(&self.executor, &self.query, input).await?;
        Ok(Transformed::of_query(output, input))
    }

    fn as_query(&self) -> Option<&Query> {
        Some(&self.query)
    }
}
