//! What differs between operating systems.

use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

/// The number of the open file that a path such as `/dev/stdout` or `/dev/fd/63` stands for.
pub(super) fn descriptor(path: &Path) -> Option<u32> {
    let name = path.file_name()?.to_str()?;
    match path.parent()?.to_str()? {
        "/dev" => (0..).zip(["stdin", "stdout", "stderr"]).find(|it| it.1 == name).map(|it| it.0),
        "/dev/fd" | "/proc/self/fd" => name.parse().ok(),
        _ => None,
    }
}

/// A path for standard input, if that is a regular file of which nothing has been read.
pub(super) fn redirected_input() -> Option<PathBuf> {
    let mut input = duplicate(io::stdin()).ok()?;
    let metadata = input.metadata().ok()?;
    // Files under /proc claim to be empty.
    let is_whole = metadata.is_file() && metadata.len() > 0 && input.stream_position().ok()? == 0;
    let path = PathBuf::from("/dev/stdin");
    (is_whole && File::open(&path).is_ok()).then_some(path)
}

/// A standard stream as a file, without the standard library's buffer.
#[cfg(unix)]
pub(super) fn duplicate(stream: impl std::os::fd::AsFd) -> io::Result<File> {
    stream.as_fd().try_clone_to_owned().map(File::from)
}

/// A standard stream as a file, without the standard library's buffer.
#[cfg(windows)]
pub(super) fn duplicate(stream: impl std::os::windows::io::AsHandle) -> io::Result<File> {
    stream.as_handle().try_clone_to_owned().map(File::from)
}
