//! The warnings of an endless job, which cannot wait for its end.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use arrowmill::{Event, EventKind, Listener, Progress, Result, async_trait};

use crate::console;

const MOST_REMEMBERED: usize = 1000;

/// The latest warnings that were printed, so that none is printed twice in the same words.
#[derive(Clone, Default)]
pub struct Shown(Arc<Mutex<VecDeque<String>>>);

impl Shown {
    pub fn has(&self, text: &str) -> bool {
        self.0.lock().is_ok_and(|shown| shown.iter().any(|known| known == text))
    }

    fn add(&self, text: &str) {
        if let Ok(mut shown) = self.0.lock() {
            shown.push_front(text.to_owned());
            shown.truncate(MOST_REMEMBERED);
        }
    }
}

type Suspender = Arc<dyn Fn(&dyn Fn()) + Send + Sync>;

#[derive(Clone)]
pub struct LiveWarnings {
    without_bar: Suspender,
    /// The rejects file, until the first rejected row has been pointed out.
    rejects: Option<PathBuf>,
    shown: Shown,
}

impl LiveWarnings {
    pub fn new(progress: &Progress, rejects: Option<PathBuf>, shown: Shown) -> Self {
        Self { without_bar: Arc::new(progress.suspender()), rejects, shown }
    }
}

#[async_trait]
impl Listener for LiveWarnings {
    async fn on_event(&mut self, event: &Event) -> Result<()> {
        let text = match &event.kind {
            EventKind::Warning { message, .. } => Some(message.clone()),
            EventKind::RowsRejected { .. } => (self.rejects.take())
                .map(|path| format!("rows are being rejected; see {}", path.display())),
            _ => None,
        };
        if let Some(text) = text.filter(|text| !self.shown.has(text)) {
            (self.without_bar)(&|| console::warning(&text));
            self.shown.add(&text);
        }
        Ok(())
    }

    fn wants_batches(&self) -> bool {
        false
    }
}
