//! Works out the change that an upsert makes to one version of a table. Every call blocks.

use std::sync::Arc;

use arrowmill_formats::Result;

use super::Intake;
use super::intake::Refusals;
use super::outcome::Outcome;
use super::rewrite::{self, Output, Written, chosen};
use super::stored::Stored;
use crate::delta::change::Rivalry;
use crate::delta::log::{LiveFile, Version};
use crate::keys::{Changes, Matcher, Matches, OldRows};

/// One attempt, against the version that has `files`.
pub(super) struct Merge {
    pub(super) intake: Arc<Intake>,
    pub(super) input: Arc<Changes>,
    pub(super) table: Option<Version>,
    pub(super) files: Vec<LiveFile>,
    pub(super) output: Output,
    /// An executor knows too little of the run to judge `delete_missing`, so its client does.
    pub(super) is_for_client: bool,
}

impl Merge {
    pub(super) fn run(mut self, refusals: &mut Refusals) -> Result<Outcome> {
        self.files.sort_by(|a, b| a.order().cmp(&b.order()));
        let (intake, input) = (&*self.intake, &*self.input);
        let empties_table = input.len() == 0 && !self.files.is_empty();
        self.check_input(empties_table)?;
        let stored = self.table.as_ref().map(|table| Stored::new(intake, table, &self.files));
        let stored = stored.transpose()?;
        let find = |changes: &Changes| match &stored {
            Some(stored) => stored.matches(changes, &stored.candidates(changes)?),
            None => Matcher::new(changes)?.finish(),
        };

        let mut matches = find(input)?;
        let completed = match intake.inherited.is_empty() {
            true => None,
            false => Some(self.completed(stored.as_ref(), &matches, refusals)?),
        };
        let changes = completed.as_ref().unwrap_or(input);
        if changes.len() != input.len() {
            // The row before a refused one wins, and without one the stored row stays.
            self.check_input(false)?;
            matches = find(changes)?;
        }

        let removed: Vec<_> = match intake.deletes.delete_missing {
            true => (0..self.files.len()).collect(),
            false => matches.files.keys().copied().collect(),
        };
        let copied = stored.as_ref().map(|stored| (stored, &removed[..]));
        let written = rewrite::write(intake, changes, &matches, copied, &self.output)?;
        Ok(self.outcome(&matches, &removed, written))
    }

    fn check_input(&self, empties_table: bool) -> Result<()> {
        match self.is_for_client {
            true => Ok(()),
            false => self.intake.deletes.check_input(empties_table, &self.intake.context),
        }
    }

    /// The input with the stored values of the columns that it lacks, and without the rows that
    /// then break the table's rules.
    fn completed(
        &self,
        stored: Option<&Stored>,
        matches: &Matches,
        refusals: &mut Refusals,
    ) -> Result<Changes> {
        let Intake { key, inherited, plan, .. } = &*self.intake;
        let types = inherited.iter().map(|&column| plan.schema.field(column).data_type().clone());
        let mut old = OldRows::new(&self.input, types.collect());
        let columns = [&key[..], inherited].concat();
        if let Some(stored) = stored {
            for (&file, matched) in &matches.files {
                stored.read(file, &columns, |first, batch| {
                    let rows = matched.rows.window(first, batch.num_rows());
                    let rows = chosen(batch.columns(), &rows)?;
                    old.push(&rows[..key.len()], &rows[key.len()..])
                })?;
            }
        }
        let mut completed = self.input.emptied();
        old.hand_down(|heirs| self.intake.complete(heirs, &self.input, refusals, &mut completed))?;
        Ok(completed)
    }

    fn outcome(&self, matches: &Matches, removed: &[usize], written: Vec<Written>) -> Outcome {
        let sum = |count: fn(&Written) -> u64| written.iter().map(count).sum::<u64>();
        let taken_out: Option<u64> = match self.intake.deletes.delete_missing {
            true => self.files.iter().map(LiveFile::rows).sum(),
            false => Some(matches.files.values().map(|matched| matched.rows.count()).sum()),
        };
        // A removal has no statistics, which can be long.
        let removal = |&file: &usize| LiveFile { stats: None, ..self.files[file].clone() };
        let mut outcome = Outcome {
            removed: removed.iter().map(removal).collect(),
            source_rows: self.input.len(),
            inserted: sum(|it| it.inserted),
            updated: sum(|it| it.updated),
            copied: sum(|it| it.copied),
            deleted: taken_out.and_then(|rows| rows.checked_sub(sum(|it| it.updated))),
            ..Outcome::default()
        };
        for lane in written {
            outcome.written.files.extend(lane.added);
            outcome.written.feed.extend(lane.feed);
        }
        outcome
    }
}

/// Reading the keys of another writer's files costs far less than merging again.
pub(super) fn rivalry(intake: Arc<Intake>, input: Arc<Changes>) -> Rivalry {
    Arc::new(move |newest, added| {
        if intake.deletes.delete_missing {
            return Ok(true);
        }
        let stored = Stored::new(&intake, newest, added)?;
        let candidates = stored.candidates(&input)?;
        // A file that cannot be read may be gone already, which the next merge will not mind.
        let is_clear = |matches: Matches| matches.files.is_empty();
        Ok(!(candidates.is_empty() || stored.matches(&input, &candidates).is_ok_and(is_clear)))
    })
}
