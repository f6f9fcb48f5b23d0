//! Asking for memory before it is needed.
//!
//! Thousands of peers do not fit in the processor's cache, so a simulation mostly waits for memory. Reads that
//! are asked for together are waited for together. A hint changes nothing but the time taken.

const CACHE_LINE: usize = 64;
/// Of a longer list, an event reads too little for the rest to pay.
const MAX_BYTES: usize = 4096;

#[inline]
pub(crate) fn prefetch<T: ?Sized>(value: &T) {
    let (start, len) = (std::ptr::from_ref(value).cast::<u8>(), size_of_val(value).min(MAX_BYTES));
    for offset in (0..len).step_by(CACHE_LINE).chain(len.checked_sub(1)) {
        branches::prefetch_read_data::<u8, 0>(start.wrapping_add(offset));
    }
}
