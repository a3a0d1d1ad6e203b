//! Decodes a thermometer's binary frames for Lockstep.
//!
//! A frame is the byte 1, a device number (`u32`), seconds since 1970 (`u32`) and hundredths of a degree (`i16`), all
//! big-endian. Topics whose names end in `-fahrenheit` report in that scale.

use std::sync::atomic::{AtomicI64, Ordering};

/// Your code goes here: it gives JSON of the type in `returns`, `None` for null, or why the record is bad.
fn decode(topic: &[u8], frame: Option<&[u8]>) -> Result<Option<String>, String> {
    let (device, seconds, hundredths) = match frame {
        None => return Ok(None),
        Some(&[1, d0, d1, d2, d3, s0, s1, s2, s3, t0, t1]) => {
            (u32::from_be_bytes([d0, d1, d2, d3]), u32::from_be_bytes([s0, s1, s2, s3]), i16::from_be_bytes([t0, t1]))
        }
        Some(other) => return Err(format!("these {} bytes are not a frame of version 1", other.len())),
    };
    let degrees = f64::from(hundredths) / 100.0;
    let celsius = if topic.ends_with(b"-fahrenheit") { (degrees - 32.0) / 1.8 } else { degrees };
    Ok(Some(format!(r#"{{"device":{device},"at":{seconds},"celsius":{celsius:.2}}}"#)))
}

// The rest connects `decode` to Lockstep. Each row has a new instance of the module, so nothing is ever freed.

const NULL: i64 = -1;

static LAST_ERROR: AtomicI64 = AtomicI64::new(NULL);

/// Makes room for an argument.
#[no_mangle]
pub extern "C" fn alloc(length: usize) -> *mut u8 {
    vec![0; length].leak().as_mut_ptr()
}

/// Says why the call trapped.
#[no_mangle]
pub extern "C" fn last_error() -> i64 {
    LAST_ERROR.load(Ordering::Relaxed)
}

/// `deserialize(STRING, BINARY)`.
///
/// # Safety
///
/// Each argument is memory from `alloc` of the given length, or has the length -1.
#[no_mangle]
pub unsafe extern "C" fn deserialize(topic: *const u8, topic_length: i32, value: *const u8, value_length: i32) -> i64 {
    let argument =
        |address, length| usize::try_from(length).ok().map(|length| std::slice::from_raw_parts(address, length));
    match decode(argument(topic, topic_length).unwrap_or_default(), argument(value, value_length)) {
        Ok(json) => json.map_or(NULL, locate),
        Err(reason) => {
            LAST_ERROR.store(locate(reason), Ordering::Relaxed);
            std::process::abort()
        }
    }
}

fn locate(text: String) -> i64 {
    let bytes = text.into_bytes().leak();
    (bytes.as_ptr() as i64) << 32 | bytes.len() as i64
}
