//! The allocator. It takes no huge pages, which raise the peak and gain no time.

/// mimalloc keeps freed memory for a second, so a long run would peak a quarter above a short one.
/// Much less than this delay costs time, in page faults.
pub fn return_memory_promptly() {
    /// `mi_option_purge_delay`, for which the bindings have no name.
    const PURGE_DELAY: libmimalloc_sys::mi_option_t = 15;
    const MILLISECONDS: std::ffi::c_long = 100;

    // SAFETY: it stores a number, and no other thread has started yet.
    unsafe { libmimalloc_sys::mi_option_set_default(PURGE_DELAY, MILLISECONDS) };
}
