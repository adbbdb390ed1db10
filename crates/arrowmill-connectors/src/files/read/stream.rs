//! Blocking chunks as a stream.

use arrowmill_core::Context;
use arrowmill_formats::{Chunk, Chunks, Result};
use futures::stream::{self, BoxStream, StreamExt};

/// Calls `open` and takes its chunks on threads that may block, only as the stream is polled.
///
/// Each turn on such a thread goes on until it has `gather` bytes of chunks, so that a small file
/// takes one turn. Give 0 where the next chunk may be long in coming.
pub(crate) fn chunk_stream(
    context: &Context,
    gather: usize,
    open: impl FnOnce() -> Result<Chunks> + Send + 'static,
) -> BoxStream<'static, Result<Chunk>> {
    let context = context.clone();
    let opened = std::iter::once_with(open)
        .flat_map(|chunks| chunks.unwrap_or_else(|error| Box::new(std::iter::once(Err(error)))));
    let turns = stream::unfold(Some(Box::new(opened) as Chunks), move |chunks| {
        let turn = chunks.map(|chunks| context.blocking(move || Ok(take_turn(chunks, gather))));
        async { Some(turn?.await.unwrap_or_else(|error| (vec![Err(error)], None))) }
    });
    turns.flat_map(stream::iter).boxed()
}

/// The next chunks, and the rest unless the end or an error came.
fn take_turn(mut chunks: Chunks, gather: usize) -> (Vec<Result<Chunk>>, Option<Chunks>) {
    let (mut taken, mut bytes) = (Vec::new(), 0_usize);
    while let Some(next) = chunks.next() {
        let size = next.as_ref().ok().map(Chunk::bytes);
        taken.push(next);
        let Some(size) = size else { break };
        bytes = bytes.saturating_add(size.max(1));
        if bytes >= gather {
            return (taken, Some(chunks));
        }
    }
    (taken, None)
}
