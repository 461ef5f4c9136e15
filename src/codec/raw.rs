//! Values that are one block of memory, a `String` or a `Vec` of numbers, copied without serde.

use std::any::Any;

use super::error::Unencodable;
use super::limits::{MAX_SIZE, too_large};

macro_rules! number_vectors {
    ($($number:ty)*) => {
        /// Appends `gap` zeros and the value's bytes, little endian. `None` if it is of no such type.
        #[inline]
        pub(super) fn write<V: 'static>(value: &V, gap: usize, out: &mut Vec<u8>) -> Option<Result<(), Unencodable>> {
            let value: &dyn Any = value;
            let text = value.downcast_ref::<String>().map(String::as_bytes);
            if let Some(bytes) = text.or_else(|| value.downcast_ref::<Vec<u8>>().map(Vec::as_slice)) {
                // In pieces: one huge, misaligned `memcpy` into fresh pages is much slower.
                let copy = |out: &mut Vec<u8>| bytes.chunks(64 << 10).for_each(|part| out.extend_from_slice(part));
                return Some(make_room(out, gap, bytes.len()).map(|()| copy(out)));
            }
            $(if let Some(numbers) = value.downcast_ref::<Vec<$number>>() {
                let bytes = numbers.iter().flat_map(|number| number.to_le_bytes());
                return Some(make_room(out, gap, size_of_val(numbers.as_slice())).map(|()| out.extend(bytes)));
            })*
            None
        }

        /// `None` if `V` is no such type, or `body` is not one of its values.
        #[inline]
        pub(super) fn read<V: 'static>(body: &[u8]) -> Option<V> {
            let mut value = None::<V>;
            let slot: &mut dyn Any = &mut value;
            if let Some(slot) = slot.downcast_mut::<Option<String>>() {
                *slot = str::from_utf8(body).ok().map(str::to_owned);
            }
            if let Some(slot) = slot.downcast_mut::<Option<Vec<u8>>>() {
                *slot = Some(body.to_vec());
            }
            $(if let (Some(slot), (numbers, [])) = (slot.downcast_mut::<Option<Vec<$number>>>(), body.as_chunks()) {
                *slot = Some(numbers.iter().map(|&bytes| <$number>::from_le_bytes(bytes)).collect());
            })*
            value
        }
    };
}

number_vectors!(u16 u32 u64 i8 i16 i32 i64 f32 f64);

fn make_room(out: &mut Vec<u8>, gap: usize, len: usize) -> Result<(), Unencodable> {
    if (gap + len) as u64 >= MAX_SIZE {
        return Err(too_large());
    }
    out.try_reserve(gap + len).map_err(Unencodable::new)?;
    out.resize(out.len() + gap, 0);
    Ok(())
}
