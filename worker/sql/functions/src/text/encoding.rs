//! Between text and bytes: character sets, Base64 and hexadecimal.

use base64::Engine;
use base64::engine::general_purpose::{GeneralPurpose, NO_PAD, STANDARD};
use lockstep_sql_types::{Bytes, Call, Function, Str, types};

use super::{are_binary, write_result};
use crate::compiled::Compiled;
use crate::limits::excerpt;
use crate::{BindResult, collections, function};

/// MIME breaks lines at 76 characters, which hold this many bytes.
const BYTES_PER_LINE: usize = 57;
const UNPADDED: GeneralPurpose =
    GeneralPurpose::new(&base64::alphabet::STANDARD, NO_PAD.with_decode_allow_trailing_bits(true));

pub fn all() -> Vec<Function> {
    vec![
        function("ascii(str)", "The code point of the first character.", |call| {
            call.rows::<(Str,), i32>(|(text,)| Ok(Some(text.chars().next().map_or(0, |c| c as i32))))
        }),
        function("char(n)", "The character whose code is `n % 256`.", |call| {
            call.text::<(i64,)>(|(code,), out| {
                if code >= 0 {
                    out.push(char::from(code as u8));
                }
                Ok(true)
            })
        })
        .aliases(&["chr"]),
        function("base64(bin)", "Base64, in lines of 76 characters.", |call| {
            call.text::<(Bytes,)>(|(bytes,), out| {
                for (index, line) in bytes.chunks(BYTES_PER_LINE).enumerate() {
                    out.push_str(if index == 0 { "" } else { "\r\n" });
                    STANDARD.encode_string(line, out);
                }
                Ok(true)
            })
        }),
        function("unbase64(str)", "The bytes of Base64 text. Other characters are skipped.", |call| {
            call.rows::<(Str,), Bytes>(|(text,)| {
                unbase64(text).map(Some).ok_or_else(|| format!("{} is not valid Base64", excerpt(text)))
            })
        }),
        function("hex(expr)", "A number, string or binary value in hexadecimal.", |call| {
            if *call.data_type(0) == types::STRING || are_binary(call, &[0]) {
                return call.text::<(Bytes,)>(|(bytes,), out| write_result(out, &hex::encode_upper(bytes)));
            }
            if call.data_type(0).is_numeric() {
                return call.text::<(i64,)>(|(number,), out| write_result(out, &format!("{number:X}")));
            }
            call.text::<(Str,)>(|(text,), out| write_result(out, &hex::encode_upper(text)))
        }),
        function("unhex(str)", "The bytes of hexadecimal text, or null.", |call| {
            call.rows::<(Str,), Bytes>(|(text,)| Ok(hex::decode("0".repeat(text.len() % 2) + text).ok()))
        }),
        function("encode(str, charset)", "The bytes of `str` in US-ASCII, ISO-8859-1, UTF-8, -16 or -32.", |call| {
            let charset = Compiled::new(call, 1, Charset::named)?;
            call.rows::<(Str, Str), Bytes>(move |(text, name)| {
                charset.get(name)?.encode(text).map(Some).ok_or_else(|| malformed(name))
            })
        }),
        function(
            "decode(bin, charset), decode(expr, search, result, ...[, default])",
            "The text in `bin`; or the `result` after the first `search` that equals `expr`.",
            decode,
        ),
    ]
}

fn decode(call: &Call) -> BindResult {
    if call.arguments.len() > 2 {
        return collections::choose(call);
    }
    let charset = Compiled::new(call, 1, Charset::named)?;
    call.rows::<(Bytes, Str), Str>(move |(bytes, name)| {
        charset.get(name)?.decode(bytes).map(Some).ok_or_else(|| malformed(name))
    })
}

fn malformed(charset: &str) -> String {
    format!("[MALFORMED_CHARACTER_CODING] the value is not valid in {charset}")
}

/// Java's MIME decoder: padding may be left out, but must be right if it is there.
fn unbase64(text: &str) -> Option<Vec<u8>> {
    let significant = |byte: &u8| byte.is_ascii_alphanumeric() || b"+/".contains(byte);
    let (body, padding) = text.split_at(text.find('=').unwrap_or(text.len()));
    let body: Vec<u8> = body.bytes().filter(significant).collect();
    let padded = body.len() % 4 == 3 || body.len() % 4 == 2 && padding.starts_with("==");
    if !padding.is_empty() && (!padded || padding.as_bytes().iter().any(significant)) {
        return None;
    }
    UNPADDED.decode(body).ok()
}

#[derive(Clone, Copy)]
enum Charset {
    /// One byte per character, up to this one.
    Narrow(u8),
    Utf8,
    /// Big-endian, unless a byte order mark says otherwise.
    Utf16,
    Utf16Be,
    Utf16Le,
    Utf32,
}

impl Charset {
    fn named(name: &str) -> Result<Self, String> {
        Ok(match name.to_ascii_uppercase().as_str() {
            "US-ASCII" => Self::Narrow(0x7f),
            "ISO-8859-1" => Self::Narrow(0xff),
            "UTF-8" => Self::Utf8,
            "UTF-16" => Self::Utf16,
            "UTF-16BE" => Self::Utf16Be,
            "UTF-16LE" => Self::Utf16Le,
            "UTF-32" => Self::Utf32,
            _ => {
                return Err(format!(
                    "[INVALID_PARAMETER_VALUE] the charset {} is not one of US-ASCII, ISO-8859-1, UTF-8, UTF-16, \
                     UTF-16BE, UTF-16LE and UTF-32",
                    excerpt(name)
                ));
            }
        })
    }

    fn encode(self, text: &str) -> Option<Vec<u8>> {
        Some(match self {
            Self::Narrow(last) => return text.chars().map(|c| u8::try_from(c).ok().filter(|b| *b <= last)).collect(),
            Self::Utf8 => text.into(),
            Self::Utf16 if !text.is_empty() => return Self::Utf16Be.encode(&format!("\u{feff}{text}")),
            Self::Utf16 | Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf32 => text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
        })
    }

    fn decode(self, bytes: &[u8]) -> Option<String> {
        match (self, bytes) {
            (Self::Narrow(last), _) => bytes.iter().map(|byte| (*byte <= last).then_some(char::from(*byte))).collect(),
            (Self::Utf8, _) => String::from_utf8(bytes.into()).ok(),
            (Self::Utf16, [0xff, 0xfe, rest @ ..]) | (Self::Utf16Le, rest) => {
                String::from_utf16(&units(rest, u16::from_le_bytes)?).ok()
            }
            (Self::Utf16, [0xfe, 0xff, rest @ ..]) | (Self::Utf16 | Self::Utf16Be, rest) => {
                String::from_utf16(&units(rest, u16::from_be_bytes)?).ok()
            }
            (Self::Utf32, [0xff, 0xfe, 0, 0, rest @ ..]) => {
                units(rest, u32::from_le_bytes)?.into_iter().map(char::from_u32).collect()
            }
            (Self::Utf32, [0, 0, 0xfe, 0xff, rest @ ..] | rest) => {
                units(rest, u32::from_be_bytes)?.into_iter().map(char::from_u32).collect()
            }
        }
    }
}

fn units<const WIDTH: usize, T>(bytes: &[u8], unit: fn([u8; WIDTH]) -> T) -> Option<Vec<T>> {
    let (whole, rest) = bytes.as_chunks::<WIDTH>();
    rest.is_empty().then(|| whole.iter().copied().map(unit).collect())
}
