//! Text from bytes in any encoding. Nothing here concerns caching.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// Goes by the byte-order mark, or else by what the bytes look like. Binary data gives one character a byte.
pub fn decode(bytes: &[u8]) -> String {
    match bytes {
        [0xff, 0xfe, 0, 0, rest @ ..] => utf32(rest, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, rest @ ..] => utf32(rest, u32::from_be_bytes),
        _ => match encoding_of(bytes) {
            Some(encoding) => encoding.decode(bytes).0.into_owned(),
            None => bytes.iter().copied().map(char::from).collect(),
        },
    }
}

fn encoding_of(bytes: &[u8]) -> Option<&'static Encoding> {
    if let Some((marked, _)) = Encoding::for_bom(bytes) {
        return Some(marked);
    }
    if bytes.contains(&0) {
        // In UTF-16, spaces, digits and Latin letters all have a zero byte, always on the same side.
        let zeros = |side| bytes.iter().skip(side).step_by(2).filter(|&&byte| byte == 0).count();
        let mostly_on = |side: usize| zeros(side) > 8 * zeros(1 - side) && zeros(side) > bytes.len() / 32;
        return mostly_on(1).then_some(UTF_16LE).or(mostly_on(0).then_some(UTF_16BE));
    }
    if str::from_utf8(bytes).is_ok() {
        return Some(encoding_rs::UTF_8);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(bytes, true);
    Some(detector.guess(None, Utf8Detection::Deny))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let units = bytes.as_chunks().0.iter().copied().map(unit);
    units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
}
