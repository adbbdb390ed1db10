//! Several tables as one, by the names of their columns.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrowmill_formats::{Error, Result, names};
use datafusion::physical_plan::ExecutionPlan;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::reads::Reads;
use super::{Draft, Estimate, Growth, ScanExec};
use crate::align::{Typing, conform, names_of, sound, widen};
use crate::failure::{Cure, Failure, Outcome};
use crate::feed::{Feed, Subscription};
use crate::{Rows, Scan, TransformContext};

const CONVERT: &str = "Give the column one type in all inputs, with `types.` or a query.";

pub(super) struct Union {
    inputs: Vec<Arc<Feed>>,
    context: TransformContext,
}

impl Union {
    pub(super) fn new(
        inputs: &[(&str, &Draft)],
        is_endless: bool,
        context: TransformContext,
    ) -> Outcome<(Self, SchemaRef, Growth)> {
        // From epoch to epoch, columns keep their places and types only widen.
        let mut schema: SchemaRef = context.carried().unwrap_or_else(|| Schema::empty().into());
        for (name, input) in inputs {
            let clash;
            (schema, clash) = widen(&schema, input.feed.schema());
            if let Some(clash) = clash {
                let error = Error::failed(format!("in `{name}`, {}", clash.message()));
                let error = error.at(clash.place().clone()).with_help(CONVERT);
                return Err(Failure::curable(error, Cure::OtherTypes));
            }
        }
        context.carry(Arc::clone(&schema));

        let having = |growth| inputs.iter().find(|(_, input)| input.growth == growth);
        let mut growths = inputs.iter().map(|(_, input)| input.growth);
        let growth = match (having(Growth::Fixed), having(Growth::Stepwise)) {
            (Some((whole, _)), Some(_)) if is_endless => {
                let error = format!("every epoch would repeat `{whole}`, which is read whole");
                return Err(Error::invalid(error)
                    .with_help("Make it incremental, or give it a sink of its own.")
                    .into());
            }
            (Some(_), Some(_)) => Growth::NeedsAll("a union with a table that is read whole"),
            (None, _) => growths.find(|it| *it != Growth::Stepwise).unwrap_or(Growth::Stepwise),
            (_, None) => growths.find(|it| *it != Growth::Fixed).unwrap_or(Growth::Fixed),
        };
        let inputs = inputs.iter().map(|(_, input)| Arc::clone(&input.feed)).collect();
        Ok((Self { inputs, context }, schema, growth))
    }

    /// The plan that gives `feed` what its readers want, and which columns those are.
    pub(super) fn plan(
        self,
        feed: &Feed,
        reads: &Reads,
    ) -> Result<(Arc<dyn ExecutionPlan>, Vec<usize>)> {
        let all = feed.schema();
        // A rejected row is recorded whole.
        let columns = match self.context.attempt.rejects.is_kept() {
            true => Scan::of(all, None).columns,
            false => feed.demand().columns,
        };
        let schema = Arc::new(all.project(&columns)?);
        let subscribe = |input: &Arc<Feed>| {
            let own = wanted(input.schema(), all, &columns);
            reads.subscribe(input, Scan::of(input.schema(), Some(&own)))
        };
        let inputs: Vec<_> = self.inputs.iter().map(subscribe).collect();
        let (context, target, tap) = (self.context, Arc::clone(&schema), reads.tap().clone());
        let open = move |_| {
            let (context, target) = (context.clone(), Arc::clone(&target));
            let next = |input: Arc<Subscription>| async {
                Ok::<_, Failure>(input.next().await?.map(|rows| (rows, input)))
            };
            let rows =
                stream::iter(inputs.clone()).flat_map(move |it| stream::try_unfold(it, next));
            let tap = tap.clone();
            let rows =
                rows.and_then(move |it| tap.clone().pass(it.batch().clone()).map(|_| Ok(it)));
            let fit = move |rows: Rows| fit(&rows, &target, &context);
            Ok(rows.and_then(move |rows| std::future::ready(fit(rows).map_err(Into::into))).boxed())
        };
        Ok((ScanExec::plan(schema, 1, Estimate { rows: None, bytes: None }, open), columns))
    }
}

/// The columns of `input` that become these `columns` of the union's.
pub(crate) fn wanted(input: &SchemaRef, all: &SchemaRef, columns: &[usize]) -> Vec<usize> {
    let targets = names::pair(&names_of(input), &names_of(all));
    let is_wanted = |own: &usize| targets[*own].is_some_and(|it| columns.contains(&it));
    (0..targets.len()).filter(is_wanted).collect()
}

/// Gives `rows` the union's columns, and rejects those that cannot take them.
pub(crate) fn fit(
    rows: &Rows,
    target: &SchemaRef,
    context: &TransformContext,
) -> Result<RecordBatch> {
    let (batch, faults) = conform(rows.batch(), target, Typing::Found)?;
    for (row, error) in &faults {
        context.reject(rows.bad_row(*row, error.clone().with_help(CONVERT)))?;
    }
    sound(batch, &faults)
}
