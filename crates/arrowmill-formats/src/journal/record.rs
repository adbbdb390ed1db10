//! Leading a survey, assisting in it, and replaying it.

use std::ops::Range;
use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Journal, Role, State, out_of_step, schema, schema_from_text, schema_to_text};
use crate::{Depth, FileSet, Member, ReadOptions, Result, Survey};

type Ask = dyn Fn(&SurveyRecord, &[Range<usize>]) -> Result<Vec<String>> + Send + Sync;

/// Other processes, which have the same files and options.
#[derive(Clone)]
pub struct Helpers {
    pub(super) count: usize,
    pub(super) ask: Arc<Ask>,
}

impl Helpers {
    /// `ask` has [`SurveyRecord::assist`] called for each share, of which there are about `count`,
    /// and gives the answers in order.
    pub fn new(
        count: usize,
        ask: impl Fn(&SurveyRecord, &[Range<usize>]) -> Result<Vec<String>> + Send + Sync + 'static,
    ) -> Self {
        Self { count, ask: Arc::new(ask) }
    }
}

/// How some files were surveyed, and what the passes over them have shown so far.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SurveyRecord {
    is_full: bool,
    target: Option<String>,
    #[serde(with = "schema")]
    partition_types: SchemaRef,
    /// As text, since each has a type of its own.
    pub(super) passes: Vec<Arc<str>>,
}

impl SurveyRecord {
    /// Like [`FileSet::open`], but the `helpers` read all that is more than a sample.
    pub fn lead(
        members: Vec<Member>,
        options: &ReadOptions,
        survey: &Survey,
        helpers: Helpers,
    ) -> Result<(FileSet, Self)> {
        let keys = survey.partition_types.iter().map(|(key, it)| Field::new(key, it.clone(), true));
        let record = Self {
            is_full: survey.depth == Depth::Full,
            target: survey.target.as_deref().map(schema_to_text).transpose()?,
            partition_types: Arc::new(Schema::new(keys.collect::<Vec<_>>())),
            passes: Vec::new(),
        };
        let (survey, state) = record.into_survey(Role::Leading(helpers), survey)?;
        let set = FileSet::open(members, options, &survey)?;
        let mut state = state.lock();
        // A reader may keep its survey, and must not keep the helpers alive with it.
        state.role = Role::Replaying;
        Ok((set, state.record.clone()))
    }

    /// Makes a share of the first pass that is not yet recorded, and gives the answer. Only the
    /// threads and sizes of `survey` count.
    pub fn assist(
        self,
        share: Range<usize>,
        members: Vec<Member>,
        options: &ReadOptions,
        survey: &Survey,
    ) -> Result<String> {
        let (survey, state) = self.into_survey(Role::Assisting(share), survey)?;
        let failure = FileSet::open(members, options, &survey).err();
        let answer = state.lock().answer.take();
        answer.ok_or_else(|| failure.unwrap_or_else(out_of_step))
    }

    /// The set that [`lead`](Self::lead) gave. Each reading of a file gives those of its warnings
    /// that are not among the leader's findings.
    pub fn replay(
        self,
        members: Vec<Member>,
        options: &ReadOptions,
        survey: &Survey,
    ) -> Result<FileSet> {
        FileSet::open(members, options, &self.into_survey(Role::Replaying, survey)?.0)
    }

    fn into_survey(self, role: Role, own: &Survey) -> Result<(Survey, Arc<Mutex<State>>)> {
        let depth = if self.is_full { Depth::Full } else { Depth::Sample };
        let target = self.target.as_deref().map(schema_from_text).transpose()?;
        let keys = self.partition_types.fields().iter();
        let partition_types = keys.map(|it| (it.name().clone(), it.data_type().clone())).collect();
        let (passes, log, weights, answer) = Default::default();
        let state =
            Arc::new(Mutex::new(State { role, record: self, passes, log, weights, answer }));
        let journal = Journal(Some(Arc::clone(&state)));
        Ok((Survey { depth, target, partition_types, journal, ..own.clone() }, state))
    }
}
