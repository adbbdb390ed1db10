//! The client's record of what tasks have done, in which work that was done twice counts once.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use arrowmill_formats::Result;

use super::task::REPORT_EVERY;
use super::wire::{End, Entry, Key, Role, State, Tally, unpack};
use crate::attempt::Attempt;
use crate::failure::Failure;
use crate::{Context, Token, rejects};

#[derive(Default)]
pub(super) struct Ledger {
    best: BTreeMap<Key, Record>,
    /// The rejects of the tasks that have not ended, as bytes of `spool`.
    pending: HashMap<(String, usize), Vec<Range<u64>>>,
    spool: Option<File>,
    /// When each task that has not ended was last heard of.
    running: HashMap<String, Instant>,
    /// How often each partition of each stage was completed.
    completions: HashMap<[usize; 3], usize>,
    failures: Vec<([usize; 3], Failure)>,
}

struct Record {
    /// Whether its task succeeded, whether it ended, and its rows. The highest counts.
    rank: (bool, bool, u64),
    tally: Tally,
    rejects: Vec<Range<u64>>,
}

/// Each source's traces and each sink's receipts, in the order of their rows.
pub(super) type Tokens = HashMap<(Role, String), Vec<Token>>;

impl Ledger {
    /// With `is_shown`, the attempt's monitor follows the counts.
    pub(super) fn enter(&mut self, entry: &[u8], attempt: &Attempt, is_shown: bool) -> Result<()> {
        match unpack(entry)? {
            Entry::State(state) => self.enter_state(state, is_shown.then_some(attempt)),
            Entry::Rejects { task, tally, lines } => {
                let spool = match &mut self.spool {
                    Some(spool) => spool,
                    none => none.insert(tempfile::tempfile_in(&attempt.settings.temp_dir)?),
                };
                let start = spool.seek(SeekFrom::End(0))?;
                spool.write_all(lines.as_bytes())?;
                let written = start..start + lines.len() as u64;
                self.pending.entry((task, tally)).or_default().push(written);
            }
        }
        Ok(())
    }

    fn enter_state(&mut self, State { task, duty, tallies, end }: State, shown: Option<&Attempt>) {
        for (index, tally) in tallies.into_iter().enumerate() {
            let rank = (matches!(end, Some(End::Done)), end.is_some(), tally.rows);
            let rejects = self.pending.remove(&(task.clone(), index)).unwrap_or_default();
            let earlier = self.best.get(&tally.key);
            if earlier.is_some_and(|earlier| earlier.rank >= rank) {
                continue;
            }
            if let Some(attempt) = shown {
                show(attempt, &tally, earlier.map(|earlier| &earlier.tally));
            }
            self.best.insert(tally.key.clone(), Record { rank, tally, rejects });
        }
        let Some(end) = end else {
            self.running.insert(task, Instant::now());
            return;
        };
        self.running.remove(&task);
        match end {
            End::Done => *self.completions.entry(duty).or_default() += 1,
            End::Failed(fault) => self.failures.push((duty, fault.into())),
            End::Interrupted => {}
        }
    }

    /// One whose executor is dead never says that it has ended.
    pub(super) fn has_running_tasks(&self) -> bool {
        self.running.values().any(|heard| heard.elapsed() < 4 * REPORT_EVERY)
    }

    /// Whether a task ran to its end twice, in one of a sink's first `stages`.
    pub(super) fn has_repeated(&self, sink: usize, stages: usize) -> bool {
        self.completions.iter().any(|(it, count)| it[0] == sink && it[1] < stages && *count > 1)
    }

    /// One that starting over could cure, or else the one nearest to the start of the input.
    pub(super) fn take_failure(&mut self) -> Option<Failure> {
        let failures = self.failures.drain(..);
        failures.min_by_key(|(duty, it)| (it.cure.is_none(), *duty)).map(|(_, failure)| failure)
    }

    pub(super) fn tokens(&mut self) -> Tokens {
        let mut tokens = Tokens::new();
        for (key, record) in self.best.iter_mut().filter(|(_, record)| record.rank.0) {
            let own = tokens.entry((key.role, key.name.clone())).or_default();
            own.append(&mut record.tally.tokens);
        }
        tokens
    }

    /// Moves the tallies into a ledger of their own, for [`announce`](Self::announce).
    pub(super) fn take_records(&mut self) -> Self {
        self.pending.clear();
        Self { best: std::mem::take(&mut self.best), spool: self.spool.take(), ..Self::default() }
    }

    /// Gives the attempt the warnings and the rejects, in the order of the rows. This blocks.
    pub(super) fn announce(mut self, attempt: &Arc<Attempt>) -> Result<()> {
        let readers = self.furthest_readers();
        self.best.retain(|key, _| readers.get(&(key.role, key.name.clone())) == Some(&key.reader));
        for (key, Record { tally, rejects, .. }) in self.best {
            let context = Context::of(attempt, key.role, &key.name);
            tally.warnings.into_iter().for_each(|warning| context.warn(warning.into()));
            for (range, mut spool) in rejects.into_iter().zip(self.spool.iter().cycle()) {
                let mut lines = String::new();
                spool.seek(SeekFrom::Start(range.start))?;
                spool.take(range.end - range.start).read_to_string(&mut lines)?;
                lines.lines().try_for_each(|line| context.reject_row(rejects::parse(line)?))?;
            }
        }
        Ok(())
    }

    /// For each table, the reader that has seen the most of it. A limit may have stopped the others.
    fn furthest_readers(&self) -> HashMap<(Role, String), [usize; 2]> {
        let mut rows = BTreeMap::<_, u64>::new();
        for (key, record) in &self.best {
            *rows.entry((key.role, &key.name, key.reader)).or_default() += record.tally.rows;
        }
        let mut rows = Vec::from_iter(rows);
        rows.sort_by_key(|(_, rows)| *rows);
        rows.into_iter().map(|((role, name, reader), _)| ((role, name.clone()), reader)).collect()
    }
}

impl Context {
    pub(super) fn of(attempt: &Arc<Attempt>, role: Role, name: &str) -> Self {
        match role {
            Role::Source => attempt.source_context(name).context,
            Role::Transform => attempt.transform_context(name).context,
            Role::Sink => attempt.sink_context(name),
        }
    }
}

fn show(attempt: &Attempt, tally: &Tally, earlier: Option<&Tally>) {
    let counters = match tally.key.role {
        Role::Source => attempt.monitor.source(&tally.key.name),
        Role::Sink => attempt.monitor.sink(&tally.key.name),
        Role::Transform => return,
    };
    let (rows, bytes) = earlier.map_or((0, 0), |it| (it.rows, it.bytes));
    counters.rows.fetch_add(tally.rows.wrapping_sub(rows), Relaxed);
    counters.bytes.fetch_add(tally.bytes.wrapping_sub(bytes), Relaxed);
}

#[cfg(test)]
mod tests {
    use arrowmill_formats::Depth;

    use super::*;
    use crate::remote::wire::pack;
    use crate::settings::Settings;

    fn state(task: &str, share: usize, rows: u64, end: Option<End>) -> Entry {
        let key = Key { role: Role::Source, name: "a".into(), reader: [0; 2], partition: share };
        let tokens = vec![Token::new(&task).unwrap()];
        let tallies = vec![Tally { key, rows, bytes: rows, warnings: Vec::new(), tokens }];
        Entry::State(State { task: task.into(), duty: [0, 0, share], tallies, end })
    }

    fn reject(task: &str) -> Entry {
        let lines = format!("{{\"stage\":\"a\",\"reason\":\"seen by {task}\"}}\n");
        Entry::Rejects { task: task.into(), tally: 0, lines }
    }

    #[tokio::test]
    async fn work_that_is_done_again_counts_once_and_in_the_order_of_the_shares() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let settings = Settings { rejects: Some(file.path().into()), ..Settings::default() };
        let attempt = Attempt::standalone(&settings, Depth::Sample).unwrap();
        attempt.rejects.create(false).unwrap();
        let mut ledger = Ledger::default();
        let entries = [
            reject("second"),
            state("second", 1, 5, Some(End::Done)),
            state("killed", 0, 90, None),
            reject("killed"),
            reject("first"),
            state("first", 0, 10, Some(End::Done)),
            reject("again"),
            state("again", 1, 5, Some(End::Done)),
        ];
        entries.iter().for_each(|it| ledger.enter(&pack(it).unwrap(), &attempt, true).unwrap());

        assert!(ledger.has_repeated(0, 1) && !ledger.has_repeated(0, 0));
        let winners = ["first", "second"].map(|task| Token::new(&task).unwrap());
        assert_eq!(ledger.tokens()[&(Role::Source, "a".into())], winners);
        ledger.take_records().announce(&attempt).unwrap();
        attempt.rejects.close().unwrap();
        let report = &attempt.monitor.report().sources["a"];
        assert_eq!((report.rows, report.rejected), (15, 2));
        let text = std::fs::read_to_string(file.path()).unwrap();
        let reasons = text.lines().map(|line| rejects::parse(line).unwrap().error.to_string());
        assert_eq!(Vec::from_iter(reasons), ["seen by first", "seen by second"]);
    }
}
