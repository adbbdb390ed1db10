//! Which task may start, when some write to the same place.

use std::collections::{HashSet, VecDeque};

use arrowmill_core::Report;

/// How far down the list a free task is looked for, so that a long list takes no quadratic time.
const LOOKAHEAD: usize = 4096;

/// A destination or a positions file.
pub(super) struct Place {
    /// The sink that writes to it, if tasks may do so side by side once it exists.
    pub(super) open_to: Option<String>,
    exists: bool,
    writers: usize,
}

impl Place {
    pub(super) fn new(open_to: Option<String>) -> Self {
        Self { open_to, exists: false, writers: 0 }
    }
}

#[derive(Default)]
pub(super) struct Turns {
    pub(super) places: Vec<Place>,
    /// For each task, where in `places` it writes.
    pub(super) claims: Vec<Vec<usize>>,
    pub(super) waiting: VecDeque<usize>,
}

impl Turns {
    /// No more tasks than this can ever run at once.
    pub(super) fn widest(&self) -> usize {
        let mut queues = HashSet::new();
        let is_single = |place: &&usize| self.places[**place].open_to.is_none();
        let queue_of = |task: &usize| self.claims[*task].iter().find(is_single);
        self.waiting.iter().filter(|task| queue_of(task).is_none_or(|it| queues.insert(it))).count()
    }

    /// Takes the first task that is free to start. None overtakes another at a place.
    pub(super) fn take(&mut self) -> Option<usize> {
        let mut wanted: HashSet<usize> = HashSet::new();
        let at = self.waiting.iter().take(LOOKAHEAD).position(|task| {
            let claims = &self.claims[*task];
            let has_room = |place: &Place| place.writers == 0 || place.exists;
            let is_free =
                claims.iter().all(|it| !wanted.contains(it) && has_room(&self.places[*it]));
            wanted.extend(claims);
            is_free
        })?;
        let task = self.waiting.remove(at)?;
        self.claims[task].iter().for_each(|place| self.places[*place].writers += 1);
        Some(task)
    }

    pub(super) fn release(&mut self, task: usize, report: &Report) {
        for place in std::mem::take(&mut self.claims[task]) {
            let place = &mut self.places[place];
            let sink = place.open_to.as_ref().and_then(|sink| report.sinks.get(sink));
            place.exists |= sink.is_some_and(|sink| sink.committed && sink.rows > 0);
            place.writers -= 1;
        }
    }
}
