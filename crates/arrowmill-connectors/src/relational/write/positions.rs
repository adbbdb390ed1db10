//! What the tables that hold jobs' positions have in common. Their SQL is each system's own.

/// The name of that table, which stands beside the tables that the jobs load.
pub(crate) const POSITIONS_TABLE: &str = "arrowmill_positions";

/// What has become of a table since positions were stored for it.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Fate {
    /// The positions apply.
    Kept,
    /// Its rows are gone, so the job starts over.
    Dropped,
    /// A later table has its name. If that is empty the job starts over, and else it must fail.
    Replaced,
}

impl Fate {
    /// Compares what identified the table `then` with what does `now`.
    pub(crate) fn of<T: PartialEq>(then: Option<T>, now: Option<T>) -> Self {
        match (then, now) {
            // Without a table, only files that had no columns were loaded.
            (None, _) => Self::Kept,
            (Some(_), None) => Self::Dropped,
            (then, now) if then == now => Self::Kept,
            _ => Self::Replaced,
        }
    }
}
