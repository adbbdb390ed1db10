//! What the parts of one attempt at a run share.

use tokio_util::sync::CancellationToken;

use crate::Monitor;
use crate::rejects::Rejects;
use crate::runtime::Runtimes;
use crate::settings::Settings;

/// One pass over the input. A run has a second only if it starts over.
pub(crate) struct Attempt {
    pub(crate) settings: Settings,
    pub(crate) runtimes: Runtimes,
    pub(crate) monitor: Monitor,
    pub(crate) rejects: Rejects,
    /// Cancelled when the attempt fails or the run is stopped.
    pub(crate) ending: CancellationToken,
}
