//! Connects a job's tables with feeds, and plans each transform over DataFusion.
//!
//! Schemas flow forwards, from sources to sinks. Demand then flows backwards: a table is planned
//! after all its readers, so it produces only the columns that one of them wants.

mod adapter;
mod execution;
mod growth;
mod order;
pub(crate) mod reads;
mod row_wise;
mod scan;
pub(crate) mod union;

use std::path::PathBuf;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use arrowmill_formats::Error;
use datafusion::error::DataFusionError;
use datafusion::execution::SessionState;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::empty::EmptyExec;

pub(crate) use self::adapter::Scannable;
pub(crate) use self::execution::{Execution, batches_of};
pub(crate) use self::growth::Growth;
pub(crate) use self::order::ORDER_FREE;
pub(crate) use self::reads::FeedTable;
use self::reads::Reads;
pub(crate) use self::scan::{Estimate, ScanExec};
use self::union::Union;
use crate::attempt::Attempt;
use crate::failure::{Failure, Outcome};
use crate::feed::{Feed, Subscription};
use crate::graph::{Graph, Node};
use crate::job::Definition;
use crate::opaque::Opaque;
use crate::remote::Opening;
use crate::sql::{Query, Session, failure_of};
use crate::{Backlog, Context, Profile, Scan, Stepping, Table, Transform, TransformContext};

pub(crate) struct OpenSource {
    pub(crate) table: Arc<dyn Table>,
    pub(crate) profile: Profile,
    pub(crate) opening: Opening,
    pub(crate) context: Context,
}

pub(crate) enum Producer {
    Source(OpenSource),
    Transform(Execution),
}

/// A job that is ready to start.
pub(crate) struct Plan {
    /// For each of the graph's nodes, its feed and what fills it.
    pub(crate) producers: Vec<(Arc<Feed>, Producer)>,
    /// For each sink, its schema and its rows.
    pub(crate) outputs: Vec<(SchemaRef, Subscription)>,
    /// The first of the graph's nodes that cannot take its input in steps, and which part of it.
    pub(crate) needs_all: Option<(usize, &'static str)>,
    /// For each of the graph's nodes, what it takes to plan it again for a cluster.
    pub(crate) outlines: Vec<Outline>,
}

pub(crate) struct Outline {
    pub(crate) feed: Arc<Feed>,
    /// Which of the table's columns are produced.
    pub(crate) columns: Vec<usize>,
    /// The query that gives those columns, not yet optimised.
    pub(crate) query: Option<Opaque<(SessionState, LogicalPlan)>>,
}

impl Outline {
    pub(crate) fn schema(&self) -> Result<SchemaRef, Error> {
        Ok(Arc::new(self.feed.schema().project(&self.columns)?))
    }
}

/// A table whose schema is known.
struct Draft {
    feed: Arc<Feed>,
    estimate: Estimate,
    growth: Growth,
    /// Whether it has neither rows nor columns, as its endless sources have given nothing yet.
    is_void: bool,
    work: Work,
}

enum Work {
    Source(OpenSource),
    Sql {
        state: Box<SessionState>,
        plan: Box<LogicalPlan>,
        reads: Reads,
    },
    Operator {
        state: Box<SessionState>,
        transform: Arc<dyn Transform>,
        context: TransformContext,
        input: FeedTable,
        reads: Reads,
    },
    Union {
        state: Box<SessionState>,
        union: Union,
        reads: Reads,
    },
    Nothing(Box<SessionState>),
}

impl Plan {
    /// `sources` has an entry for each of the graph's nodes. SQL spills into `scratch`.
    pub(crate) async fn new(
        graph: Arc<Graph>,
        attempt: Arc<Attempt>,
        sources: Vec<Option<OpenSource>>,
        scratch: Option<PathBuf>,
    ) -> Outcome<Self> {
        // A job without transforms never starts DataFusion.
        let mut session = None;
        let mut drafts: Vec<Draft> = Vec::new();
        for (node, source) in graph.nodes.iter().zip(sources) {
            let draft = match source {
                Some(source) => Draft {
                    feed: attempt.feed(source.table.schema()),
                    estimate: Estimate::of(&source.profile),
                    growth: node.incremental_source().map_or(Growth::Fixed, |_| Growth::Stepwise),
                    is_void: node.definition.endless_source().is_some()
                        && source.profile.backlog == Backlog::Empty
                        && source.table.schema().fields().is_empty(),
                    work: Work::Source(source),
                },
                None => {
                    let session = match &session {
                        Some(session) => session,
                        None => session
                            .insert(Session::new(&attempt, scratch.clone()).map_err(unplannable)?),
                    };
                    let draft = draft_transform(node, &drafts, session, &graph, &attempt).await;
                    draft.map_err(|failure| failure.map(|error| node.blame(error)))?
                }
            };
            drafts.push(draft);
        }

        let feeds = graph.outputs.iter().map(|(_, table)| &drafts[*table].feed);
        let outputs = feeds.map(|feed| (feed.schema().clone(), feed.subscribe_to_all())).collect();

        let needs_all = drafts.iter().enumerate().find_map(|(index, draft)| match draft.growth {
            Growth::NeedsAll(part) => Some((index, part)),
            _ => None,
        });

        let (mut producers, mut outlines) = (Vec::new(), Vec::new());
        for (node, draft) in graph.nodes.iter().zip(drafts).rev() {
            let Draft { feed, mut work, .. } = draft;
            let blame = |error| unplannable(error).map(|error| node.blame(error));
            let query = work.narrow_query(&feed).map_err(blame)?;
            let producer = work.into_producer(&feed, &attempt).await.map_err(blame)?;
            let columns = match &producer {
                Producer::Source(_) => feed.demand().columns,
                Producer::Transform(execution) => execution.columns.clone(),
            };
            outlines.push(Outline { feed: Arc::clone(&feed), columns, query });
            producers.push((feed, producer));
        }
        producers.reverse();
        outlines.reverse();
        Ok(Self { producers, outputs, needs_all, outlines })
    }
}

async fn draft_transform(
    node: &Node,
    drafts: &[Draft],
    session: &Session,
    graph: &Graph,
    attempt: &Arc<Attempt>,
) -> Outcome<Draft> {
    let reads = Reads::default();
    let table = |input: usize| {
        let Draft { feed, estimate, growth, .. } = &drafts[input];
        FeedTable::new(feed, *estimate, *growth, &reads)
    };
    let read = || node.inputs.iter().map(|(_, input)| &drafts[*input]);
    let is_union = matches!(node.definition, Definition::Union { .. });
    let is_void = read().any(|it| it.is_void)
        && read().all(|it| it.is_void || (it.growth == Growth::Fixed && !is_union));
    let (schema, growth, work) = match (&node.definition, &node.inputs[..]) {
        _ if is_void => {
            let state = session.with_tables(Vec::new()).await.map_err(unplannable)?;
            (Arc::new(Schema::empty()), Growth::Stepwise, Work::Nothing(Box::new(state)))
        }
        (Definition::Union { .. }, inputs) => {
            let inputs: Vec<_> =
                inputs.iter().map(|(it, at)| (it.as_str(), &drafts[*at])).collect();
            let context = attempt.transform_context(&node.name);
            let (union, schema, growth) = Union::new(&inputs, graph.is_endless(), context)?;
            let state = Box::new(session.with_tables(Vec::new()).await.map_err(unplannable)?);
            (schema, growth, Work::Union { state, union, reads })
        }
        (Definition::Sql { text, is_per_batch, .. }, inputs) => {
            let query = Query::parse(text, &attempt.settings)?;
            let schemas: Vec<_> =
                inputs.iter().map(|(_, input)| drafts[*input].feed.schema().clone()).collect();
            let tables = inputs.iter().zip(query.align_using_columns(schemas));
            let tables = tables.map(|((name, input), schema)| {
                (name.clone(), table(*input).renamed(schema).into_provider())
            });
            let state = session.with_tables(tables.collect()).await.map_err(unplannable)?;
            let (plan, schema) = query.plan(&state, &attempt.settings.vars, &graph.names).await?;
            let growth = match growth::of(&plan).map_err(unplannable)? {
                Growth::Fixed if *is_per_batch => {
                    let error = Error::invalid("`per_batch` needs an endless or incremental input")
                        .with_help("Leave it out: this query sees all its rows at once.");
                    return Err(error.into());
                }
                _ if *is_per_batch => Growth::Stepwise,
                growth => growth,
            };
            (schema, growth, Work::Sql { state: Box::new(state), plan: Box::new(plan), reads })
        }
        (Definition::Operator { transform, .. }, [(_, input)]) => {
            let nothing = Arc::new(EmptyExec::new(drafts[*input].feed.schema().clone()));
            let context = attempt.transform_context(&node.name);
            let schema = transform.plan_in(nothing, &context).map_err(unplannable)?.schema();
            let state = Box::new(session.with_tables(Vec::new()).await.map_err(unplannable)?);
            let growth = match (drafts[*input].growth, transform.stepping()) {
                (Growth::Stepwise, Stepping::Epochs) if graph.is_endless() => Growth::Stepwise,
                (Growth::Stepwise, Stepping::Epochs | Stepping::Never) => {
                    Growth::NeedsAll("this operator")
                }
                (growth, _) => growth,
            };
            (
                schema,
                growth,
                Work::Operator {
                    state,
                    transform: transform.clone(),
                    context,
                    input: table(*input),
                    reads,
                },
            )
        }
        _ => return Err(Error::failed("a source was not opened").into()),
    };
    // DataFusion's promises that a column has no NULL are not reliable enough to pass to a sink.
    let fields: Vec<_> =
        schema.fields().iter().map(|field| Field::clone(field).with_nullable(true)).collect();
    Ok(Draft {
        feed: attempt.feed(Arc::new(Schema::new(fields))),
        estimate: Estimate::sum(node.inputs.iter().map(|(_, input)| drafts[*input].estimate)),
        growth,
        is_void,
        work,
    })
}

impl Work {
    /// Makes a query give only the columns that its readers want, and gives a copy of it.
    fn narrow_query(
        &mut self,
        feed: &Feed,
    ) -> Result<Option<Opaque<(SessionState, LogicalPlan)>>, DataFusionError> {
        let Self::Sql { state, plan, .. } = self else { return Ok(None) };
        let columns = feed.demand().columns;
        if columns.len() < feed.schema().fields().len() {
            let names = plan.schema().columns();
            let wanted = columns.iter().map(|column| Expr::Column(names[*column].clone()));
            **plan =
                LogicalPlanBuilder::from(std::mem::take(&mut **plan)).project(wanted)?.build()?;
        }
        Ok(Some(Opaque::new((SessionState::clone(state), LogicalPlan::clone(plan)))))
    }

    async fn into_producer(
        self,
        feed: &Feed,
        attempt: &Attempt,
    ) -> Result<Producer, DataFusionError> {
        let all_columns = (0..feed.schema().fields().len()).collect();
        let (state, physical, columns, reads) = match self {
            Self::Source(source) => return Ok(Producer::Source(source)),
            Self::Nothing(state) => {
                let nothing = Arc::new(EmptyExec::new(feed.schema().clone()));
                (state, nothing as _, all_columns, Reads::default())
            }
            Self::Union { state, union, reads } => {
                let (physical, columns) = union.plan(feed, &reads).map_err(Failure::from)?;
                (state, physical, columns, reads)
            }
            Self::Operator { state, transform, context, input, reads } => (
                state,
                transform.plan_in(input.plan(Scan::of(&input.schema(), None))?, &context)?,
                all_columns,
                reads,
            ),
            Self::Sql { mut state, plan, reads } => {
                let columns = feed.demand().columns;
                let plan =
                    order::mark_scans(state.optimize(&plan)?, state.config().target_partitions())?;
                if attempt.approach.spilling_joins
                    || !reads::hash_tables_fit(&plan, attempt.budget.sql)?
                {
                    crate::sql::use_spilling_joins(&mut state);
                }
                crate::sql::size_batches(&mut state, reads::row_bytes(&plan)?, attempt.budget.sql);
                let physical = state.query_planner().create_physical_plan(&plan, &*state).await?;
                let physical = row_wise::parallelise(physical, attempt.settings.threads)?;
                (state, physical, columns, reads)
            }
        };
        if reads.len() > 1 || feed.may_be_kept_waiting() {
            reads.allow_spilling();
        }
        Ok(Producer::Transform(Execution::new(physical, &state, columns, reads)))
    }
}

fn unplannable(error: DataFusionError) -> Failure {
    failure_of(&error, arrowmill_formats::ErrorKind::Invalid)
}
