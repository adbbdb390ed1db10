//! What a scheduler or an executor says, on standard error and masked like every other message.

use log::{Level, LevelFilter, Log, Metadata, Record};

struct Logger {
    /// How much Ballista and the crates beneath it may say.
    of_others: Level,
}

pub(crate) fn start() {
    let is_debugging = std::env::var_os("ARROWMILL_DEBUG").is_some();
    let of_others = if is_debugging { Level::Info } else { Level::Warn };
    if log::set_logger(Box::leak(Box::new(Logger { of_others }))).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

impl Log for Logger {
    fn enabled(&self, about: &Metadata<'_>) -> bool {
        // Ballista warns of each spill, which is how a large shuffle stays in its budget, and of
        // each call that an executor does not take, though one that asks for work takes none.
        let is_routine = match about.target() {
            target if target.contains("sort_shuffle") => about.level() == Level::Warn,
            target => target.ends_with("executor_manager"),
        };
        let level = if is_routine { Level::Info } else { about.level() };
        level <= self.of_others || about.target().starts_with(env!("CARGO_CRATE_NAME"))
    }

    fn log(&self, record: &Record<'_>) {
        let label = match record.level() {
            _ if !self.enabled(record.metadata()) => return,
            Level::Error => "error: ",
            Level::Warn => "warning: ",
            _ => "",
        };
        arrowmill_cli::say(&format!("{label}{}", record.args()));
    }

    fn flush(&self) {}
}
