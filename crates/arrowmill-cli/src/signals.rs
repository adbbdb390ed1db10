//! Ending on Ctrl-C.

use std::io;
use std::process;

use crate::console;

/// From now on the first interrupt ends the job by `end`, and a second one leaves at once.
pub fn on_interrupt<M: Send + 'static>(monitor: M, end: fn(&M)) -> io::Result<()> {
    let mut interrupts = Interrupts::listen()?;
    tokio::spawn(async move {
        interrupts.next().await;
        end(&monitor);
        interrupts.next().await;
        console::say("Interrupted again: leaving without cleaning up.");
        process::exit(crate::FAILED);
    });
    Ok(())
}

#[cfg(unix)]
struct Interrupts([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Interrupts {
    fn listen() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};

        // With a handler, a write past `ulimit -f` is an error that is cleaned up after, not a kill.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Interrupts(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Interrupts {
    fn listen() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
