//! What the readings of some files find out about their text, whenever they do.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::encoding::{Charset, Verdict};
use super::undecodable::blaming;
use crate::{Chunk, Chunks, Input, Notice, Place};

/// Shared by all that read the files of one dataset, so that each file's encoding is detected once
/// and reported once, whichever format is reading and however late it shows. Clones are one log.
#[derive(Debug, Clone, Default)]
pub(crate) struct TextLog(Arc<Mutex<Entries>>);

type NameAndSize = (Arc<str>, Option<u64>);

#[derive(Debug, Default)]
struct Entries {
    verdicts: HashMap<NameAndSize, Arc<OnceLock<Verdict>>>,
    given: HashSet<(Arc<str>, String)>,
    waiting: BTreeMap<Arc<str>, Vec<Notice>>,
    /// Whether each reading of a file gives its warnings, since only some readings will count.
    retells: bool,
}

impl TextLog {
    /// The warnings that nobody has taken yet.
    pub(crate) fn take_notices(&self) -> Vec<Notice> {
        std::mem::take(&mut self.0.lock().waiting).into_values().flatten().collect()
    }

    /// The messages of those about `file`, which stay.
    pub(crate) fn waiting(&self, file: &str) -> Vec<String> {
        let entries = self.0.lock();
        entries.waiting.get(file).into_iter().flatten().map(|it| it.message.clone()).collect()
    }

    /// The same for every file, each with the file's name.
    pub(crate) fn all_waiting(&self) -> Vec<(Arc<str>, String)> {
        let entries = self.0.lock();
        let all = entries.waiting.iter().flat_map(|(file, notices)| {
            notices.iter().map(move |notice| (Arc::clone(file), notice.message.clone()))
        });
        all.collect()
    }

    /// From now on every reading of a file gives its warnings, apart from those that another
    /// process has `given`.
    pub(crate) fn retell_all_but<'a>(
        &self,
        given: impl Iterator<Item = (&'a Arc<str>, Vec<String>)>,
    ) {
        let given = given.flat_map(|(file, all)| all.into_iter().map(|it| (Arc::clone(file), it)));
        let mut entries = self.0.lock();
        (entries.given, entries.waiting, entries.retells) =
            (given.collect(), BTreeMap::new(), true);
    }

    /// Has the `chunks` of `input` carry the warnings that come up as they are cut. Formats see
    /// only UTF-8, so where they blame that, it puts in the file's own encoding.
    pub(crate) fn report_in(&self, chunks: Chunks, input: &dyn Input) -> Chunks {
        let (log, file, verdict) = (self.clone(), Arc::clone(input.name()), self.verdict_of(input));
        let mut told = 0;
        Box::new(chunks.map(move |chunk| {
            let chunk = chunk?;
            let notices = log.0.lock().news(&file, told);
            told += notices.len();
            let charset = verdict.get().map_or(Charset::UTF_8, |verdict| verdict.charset);
            if notices.is_empty() && charset.is_utf8() {
                return Ok(chunk);
            }
            Ok(Chunk::new(chunk.bytes(), move || {
                let mut decoded = chunk.decode().map_err(|error| blaming(charset, error))?;
                for bad_row in &mut decoded.bad_rows {
                    bad_row.error = blaming(charset, bad_row.error.clone());
                }
                decoded.notices.extend(notices);
                Ok(decoded)
            }))
        }))
    }

    /// Where the encoding of `input` is kept.
    pub(super) fn verdict_of(&self, input: &dyn Input) -> Arc<OnceLock<Verdict>> {
        let key = (Arc::clone(input.name()), input.size());
        Arc::clone(self.0.lock().verdicts.entry(key).or_default())
    }

    /// Whether `verdict` names the encoding of every file whose encoding is known.
    pub(super) fn is_unanimous(&self, verdict: Verdict) -> bool {
        let entries = self.0.lock();
        entries.verdicts.values().filter_map(|it| it.get()).all(|it| it.charset == verdict.charset)
    }

    /// Adds a warning about `file`, unless it has been given before.
    pub(crate) fn warn(&self, file: &Arc<str>, message: String) {
        let mut entries = self.0.lock();
        if entries.given.insert((Arc::clone(file), message.clone())) {
            let notice = Notice::new(message, Place::file(Arc::clone(file)));
            entries.waiting.entry(Arc::clone(file)).or_default().push(notice);
        }
    }
}

impl Entries {
    /// The warnings for a reading of `file` that has `told` some already.
    fn news(&mut self, file: &str, told: usize) -> Vec<Notice> {
        match self.retells {
            true => self.waiting.get(file).into_iter().flatten().skip(told).cloned().collect(),
            false => self.waiting.remove(file).unwrap_or_default(),
        }
    }
}

/// A log travels with the options, but is not one of them.
impl PartialEq for TextLog {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}
