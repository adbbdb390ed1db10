//! Arrowmill together with the user's own DataFusion.

use std::sync::Arc;

use arrowmill::arrow::datatypes::DataType;
use arrowmill::datafusion::error::Result;
use arrowmill::datafusion::logical_expr::{Volatility, create_udf};
use arrowmill::datafusion::physical_plan::ExecutionPlan;
use arrowmill::datafusion::physical_plan::limit::GlobalLimitExec;
use arrowmill::datafusion::prelude::SessionContext;
use arrowmill::{Pipeline, Transform, table_provider};

use crate::support::{Numbers, Recorder, lines};

#[tokio::test]
async fn sql_uses_the_sessions_functions_and_tables_and_leaves_it_unchanged() {
    let session = SessionContext::new();
    let same = Arc::new(|arguments: &[_]| Ok(Clone::clone(&arguments[0])));
    session.register_udf(create_udf(
        "same",
        vec![DataType::Int64],
        DataType::Int64,
        Volatility::Immutable,
        same,
    ));
    session.sql("CREATE TABLE wanted AS VALUES (2), (4)").await.unwrap();

    let sink = Recorder::default();
    let sql = "SELECT same(n) FROM input JOIN Wanted ON n = column1 ORDER BY 1";
    Pipeline::from(Numbers::new(10))
        .session(&session)
        .sql(sql)
        .to(sink.clone())
        .run()
        .await
        .unwrap();
    assert_eq!(sink.numbers(), [2, 4]);
    assert!(!session.table_exist("input").unwrap());
}

#[tokio::test]
async fn a_source_is_a_table_that_can_be_read_again() {
    let session = SessionContext::new();
    session.register_table("n", table_provider(Numbers::new(2500)).await.unwrap()).unwrap();
    for _ in 0..2 {
        let frame = session
            .sql("SELECT a.pad, max(b.n) FROM n a JOIN n b USING (n) GROUP BY 1")
            .await
            .unwrap();
        assert_eq!(lines(&frame.collect().await.unwrap()), ["x|2499"]);
    }
}

#[derive(Debug)]
struct Skip(usize);

impl Transform for Skip {
    fn plan(&self, input: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(GlobalLimitExec::new(input, self.0, None)))
    }
}

#[tokio::test]
async fn a_physical_operator_mixes_with_sql() {
    let sink = Recorder::default();
    let pipeline = Pipeline::from(Numbers::new(10))
        .sql("SELECT pad, n * 10 AS n FROM input")
        .transform(Skip(8));
    pipeline.sql("SELECT n + 1 FROM input").to(sink.clone()).run().await.unwrap();
    assert_eq!(sink.numbers(), [81, 91]);
}
