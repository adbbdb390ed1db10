//! One survey for all the steps of a backlog, so that they agree on columns and types.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use arrowmill_core::SourceContext;
use arrowmill_formats::{Certainty, Depth, ReadOptions, Result, Survey};

use super::arrival::Arrival;
use super::ledger::{Key, Ledger};
use super::precedent::{lacking, overrules};
use crate::files::read::Stamp;
use crate::files::table::{Files, Surveyed};

pub(super) struct SurveyedBacklog {
    surveyed: Surveyed,
    places: HashMap<Key, (Stamp, usize)>,
    target: Option<SchemaRef>,
    depth: Depth,
}

impl SurveyedBacklog {
    /// With `is_in_steps` nothing is left to a guess, as a committed step cannot start over.
    pub(super) fn new(
        files: &[Arc<Arrival>],
        is_in_steps: bool,
        ledger: &Ledger,
        options: &ReadOptions,
        context: &SourceContext,
    ) -> Result<Self> {
        let target = context.survey().target.clone();
        let open = |depth, target| {
            let listed = files.iter().map(|file| file.listed()).collect();
            Surveyed::new(
                listed,
                options,
                &Survey { depth, target, ..context.survey().clone() },
                context,
            )
        };
        let is_queried = context.is_transformed() && target.is_none();
        let earlier = |surveyed: &Surveyed| overrules(ledger, surveyed).filter(|_| is_queried);
        let mut depth = context.survey().depth;
        let mut surveyed = open(depth, target.clone())?;
        // An earlier type counts as declared, so no later row could widen it. And a column is
        // taken for absent only when every row has been seen.
        if depth != Depth::Full
            && surveyed.findings().certainty != Certainty::Exact
            && (is_in_steps
                || earlier(&surveyed).is_some()
                || !lacking(ledger, &surveyed.schema()).is_empty())
        {
            depth = Depth::Full;
            surveyed = open(depth, target.clone())?;
        }
        if let Some(earlier) = earlier(&surveyed) {
            surveyed = open(depth, Some(earlier))?;
        }
        let places = files.iter().zip(0..).map(|(file, at)| (file.key.clone(), (file.stamp, at)));
        Ok(Self { surveyed, places: places.collect(), target, depth })
    }

    /// Whether it still holds for these files. The target may have gained columns, from the steps
    /// so far, but a type that was taken from it must still be its type.
    pub(super) fn serves(
        &self,
        files: &[Arc<Arrival>],
        is_in_steps: bool,
        survey: &Survey,
    ) -> bool {
        let has_guessed = self.surveyed.findings().certainty != Certainty::Exact;
        let needs_full = survey.depth == Depth::Full || (is_in_steps && has_guessed);
        let now = survey.target.as_ref();
        let mut taken = self.target.iter().flat_map(|target| target.fields());
        (self.depth == Depth::Full || !needs_full)
            && taken.all(|field| now.is_some_and(|now| now.fields().iter().any(|it| it == field)))
            && files.iter().all(|file| self.place_of(file).is_some())
    }

    /// The table of some of its files.
    pub(super) fn part(&self, files: &[Arc<Arrival>], context: &SourceContext) -> Files {
        // Like warnings are added up, and these are about the whole backlog.
        for notice in &self.surveyed.findings().notices {
            super::withdraw(notice, context);
        }
        self.surveyed.part(files.iter().filter_map(|file| self.place_of(file)), context)
    }

    /// A cluster's executors look into a backlog's first files at every step. So its files are
    /// taken out of `done` until all of them that are `listed` are among those.
    pub(super) fn hold_back(&self, done: &mut Vec<Arc<Arrival>>, listed: &[Arc<Arrival>]) {
        let count =
            |files: &[Arc<Arrival>]| files.iter().filter_map(|it| self.place_of(it)).count();
        if self.surveyed.is_handed_out() && count(done) < count(listed) {
            done.retain(|file| self.place_of(file).is_none());
        }
    }

    fn place_of(&self, file: &Arrival) -> Option<usize> {
        self.places.get(&file.key).filter(|(stamp, _)| *stamp == file.stamp).map(|(_, at)| *at)
    }
}
