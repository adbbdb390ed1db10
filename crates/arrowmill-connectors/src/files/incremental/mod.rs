//! Loading each file once.
//!
//! The `ledger` is the position that sinks store. An `inbox` is one listing, which a ledger sorts
//! into loaded, changed and pending files. The pending ones are surveyed together as a `backlog`
//! and committed a `step` at a time, and `clearing` moves or deletes those that every sink has.

mod arrival;
mod backlog;
mod clearing;
mod delegated;
mod inbox;
mod ledger;
mod padding;
mod precedent;
mod step;
mod whereabouts;

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use arrowmill_core::{Backlog, Context, SourceContext, Table, Token};
use arrowmill_formats::{ByteSize, Error, Notice, Place, Result};
use parking_lot::Mutex;

use self::arrival::Arrival;
use self::backlog::SurveyedBacklog;
use self::clearing::Clearing;
pub(super) use self::delegated::DelegatedStep;
use self::inbox::{Inbox, Sorted};
use self::ledger::Ledger;
use self::step::Step;
use super::table::Surveyed;
use super::{FileSourceOptions, Location, Selection, os};

/// A kill loses a few seconds of work, and a small job stays one commit.
const STEP_BYTES: ByteSize = ByteSize::mib(64);
const STEP_FILES: usize = 1000;

const CHANGED: &str = "changed since it was loaded, and not loaded again. Set `changed=load` to \
                       load such a file whole, as suits mode=upsert.";
const CHANGED_SINCE_COMMIT: &str =
    "changed just after it was loaded, so it stays, and the next run loads it as a new file.";

/// An incremental source, with its options checked. Every call blocks.
pub(super) struct Incremental {
    location: Location,
    options: FileSourceOptions,
    selection: Selection,
    clearing: Option<Clearing>,
}

/// What a run keeps from step to step.
#[derive(Default)]
struct Kept {
    inbox: Option<Inbox>,
    backlog: Option<SurveyedBacklog>,
    /// Of the attempt that listed a bucket. Its objects can be read only until that one fails.
    lister: Option<Context>,
    /// The digests of the positions that the listing is not older than.
    familiar: Arc<Mutex<HashSet<u64>>>,
}

impl Incremental {
    /// A relative `move_to` starts from `base`.
    pub(super) fn new(location: Location, options: FileSourceOptions, base: &Path) -> Result<Self> {
        match &location {
            Location::Standard => return Err(not_for_pipes()),
            Location::Local { path, .. } if os::descriptor(path).is_some() => {
                return Err(not_for_pipes());
            }
            _ => {}
        }
        let selection = Selection::new(&options)?;
        let clearing = Clearing::new(&location, &options, base)?;
        Ok(Self { location, options, selection, clearing })
    }

    /// The next files beyond the context's position.
    pub(super) fn open(&self, context: &SourceContext) -> Result<Arc<dyn Table>> {
        let kept = context.kept::<Mutex<Kept>>();
        let kept = &mut *kept.lock();
        let ledger = Ledger::of(context.position())?;
        let inbox = kept.inbox(self, std::slice::from_ref(&ledger), context)?;
        let Sorted { pending, changed, loaded, mut ledger } = inbox.sort(&ledger, context)?;
        if let Some(first) = changed.first() {
            let mut notice = Notice::new(CHANGED, first.place());
            withdraw(&notice, context);
            notice.count = changed.len() as u64;
            context.warn(notice);
        }
        let count = if context.may_be_partial() { self.step_length(&pending) } else { usize::MAX };
        let (files, rest) = pending.split_at(count.min(pending.len()));
        if files.is_empty() {
            // A query may have been added to the job since its last commit.
            let last =
                loaded.last().filter(|_| context.is_transformed() && ledger.schema().is_none());
            if let Some(Ok(surveyed)) = last.map(|file| self.survey(file, context)) {
                ledger.keep_schema(&surveyed.schema(), &surveyed.findings().detected)?;
            }
        } else {
            inbox.forget_gone(&mut ledger, context);
            let (is_in_steps, options) = (!rest.is_empty(), &self.options.read);
            let serves = |it: &SurveyedBacklog| it.serves(&pending, is_in_steps, context.survey());
            if !kept.backlog.as_ref().is_some_and(serves) {
                kept.backlog =
                    Some(SurveyedBacklog::new(&pending, is_in_steps, &ledger, options, context)?);
            }
        }
        let backlog = kept.backlog.as_ref().filter(|_| !files.is_empty());
        let rows = backlog.map(|backlog| backlog.part(files, context));
        let own = rows.as_ref().map(Table::schema).filter(|own| !own.fields().is_empty());
        for field in own.iter().flat_map(|own| precedent::lacking(&ledger, own)) {
            let place = Place::default().column(field.name());
            context.warn(Notice::new("the new files lack this column, so it is NULL", place));
        }
        Ok(Arc::new(Step {
            files: files.into(),
            rows,
            ledger,
            backlog: match (files, rest) {
                ([], _) => Backlog::Empty,
                (_, []) => Backlog::Covered,
                _ => Backlog::Remaining,
            },
            pending_bytes: pending.iter().map(|file| file.stamp.size).fold(0, u64::saturating_add),
            familiar: Arc::clone(&kept.familiar),
            context: context.clone(),
        }))
    }

    /// Moves or deletes the files that all of `positions` have, if the options ask for that.
    pub(super) fn acknowledge(&self, positions: &[Token], context: &SourceContext) -> Result<()> {
        let Some(clearing) = self.clearing.as_ref().filter(|_| !positions.is_empty()) else {
            return Ok(());
        };
        let kept = context.kept::<Mutex<Kept>>();
        let mut kept = kept.lock();
        let ledgers =
            positions.iter().map(|it| Ledger::of(Some(it))).collect::<Result<Vec<_>>>()?;
        let inbox = kept.inbox(self, &ledgers, context)?;
        let (mut done, listed) = (inbox.files.clone(), inbox.files.clone());
        for ledger in &ledgers {
            let loaded = inbox.sort(ledger, context)?.loaded;
            let loaded: HashSet<_> = loaded.iter().map(|file| &file.key).collect();
            done.retain(|file| loaded.contains(&file.key));
        }
        if let Some(backlog) = &kept.backlog {
            backlog.hold_back(&mut done, &listed);
        }
        let Some(inbox) = &mut kept.inbox else { return Ok(()) };
        for (file, has_gone) in done.iter().zip(clearing.clear(&done, context)?) {
            match has_gone {
                true => inbox.note_removal(file),
                false => context.warn(Notice::new(CHANGED_SINCE_COMMIT, file.place())),
            }
        }
        inbox.remove(&done);
        Ok(())
    }

    /// How many of the files make a step: at least one.
    fn step_length(&self, pending: &[Arc<Arrival>]) -> usize {
        let most_bytes = self.options.step_bytes.unwrap_or(STEP_BYTES).bytes() as u64;
        let most_files = self.options.step_files.map_or(STEP_FILES, NonZeroUsize::get);
        let mut bytes = 0_u64;
        let fitting = pending.iter().take(most_files).take_while(|file| {
            bytes = bytes.saturating_add(file.stamp.size);
            bytes <= most_bytes
        });
        fitting.count().max(1)
    }

    fn survey(&self, file: &Arrival, context: &SourceContext) -> Result<Surveyed> {
        let (listed, options) = (vec![file.listed()], &self.options.read);
        Surveyed::new(listed, options, context.survey(), context)
    }
}

impl Kept {
    /// The listing, which is made anew if another run has moved a position: files may have gone.
    fn inbox(
        &mut self,
        source: &Incremental,
        ledgers: &[Ledger],
        context: &SourceContext,
    ) -> Result<&mut Inbox> {
        if self.lister.take_if(|lister| lister.is_stopping()).is_some() {
            (self.inbox, self.backlog) = (None, None);
        }
        let news = ledgers.iter().filter(|ledger| self.familiar.lock().insert(ledger.digest()));
        let is_outdated = news.count() > 0;
        let inbox = match self.inbox.take().filter(|_| !is_outdated) {
            Some(inbox) => inbox,
            None => {
                let is_remote = matches!(source.location, Location::Remote(_));
                self.lister = is_remote.then(|| Context::clone(context));
                Inbox::list(source, context)?
            }
        };
        Ok(self.inbox.insert(inbox))
    }
}

/// Takes back a warning that an earlier step gave, so that it can be given anew.
fn withdraw(notice: &Notice, context: &SourceContext) {
    let mut withdrawal = notice.clone();
    withdrawal.is_withdrawal = true;
    context.warn(withdrawal);
}

fn not_for_pipes() -> Error {
    Error::invalid("`incremental` needs files that stay, not a pipe or standard input")
        .with_help("Give a file, a folder or a glob, or leave the option out.")
        .under("incremental")
}
