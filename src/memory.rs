//! Hands freed memory back to the system.

/// The allocator does this only in passing, and for the calling thread, so an idle gateway would
/// stay as large as its last flood. Each long-lived thread calls it now and then.
#[expect(unsafe_code)]
pub fn release_unused() {
    // SAFETY: it takes no pointer, and any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(false) }
}
