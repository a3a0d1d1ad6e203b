//! URLs and their percent encoding.

mod parts;

use lockstep_sql_types::{Bound, Call, Function, Optional, Str};

use crate::compiled::Compiled;
use crate::limits::excerpt;
use crate::regex::{Regex, extract};
use crate::text::write_result;
use crate::udf_adapter::bind_udf;
use crate::{BindResult, function};
use parts::Parts;

pub fn all() -> Vec<Function> {
    vec![
        function(
            "parse_url(url, part[, key])",
            "The HOST, PATH, QUERY, REF, PROTOCOL, FILE, AUTHORITY or USERINFO of a URL, or one key of its QUERY.",
            parse_url,
        ),
        function("try_parse_url(url, part[, key])", "As `parse_url`, but null for an invalid URL.", |call| {
            parse_url(call).map(Bound::lenient)
        }),
        function("url_encode(str)", "Encodes as `application/x-www-form-urlencoded`.", |call| {
            bind_udf::<(Str,), Str>(call, datafusion_spark::function::url::url_encode())
        }),
        function("url_decode(str)", "Decodes `application/x-www-form-urlencoded`.", url_decode),
        function("try_url_decode(str)", "As `url_decode`, but null for an invalid escape.", |call| {
            url_decode(call).map(Bound::lenient)
        }),
    ]
}

fn parse_url(call: &Call) -> BindResult {
    // Spark reads the key as a regular expression.
    let pair = Compiled::new(call, 2, |key| Regex::new(&format!("(&|^){key}=([^&]*)")))?;
    call.text::<(Str, Str, Optional<Str>)>(move |(url, part, key), out| {
        if key.is_some() && part != "QUERY" {
            return Ok(false);
        }
        let parts = Parts::parse(url).ok_or_else(|| {
            format!("[INVALID_URL] {} is not a valid URL; use try_parse_url to get null instead", excerpt(url))
        })?;
        let found = match (part, key) {
            (_, Some(key)) => match parts.query {
                Some(query) => extract(&*pair.get(key)?, query, 2, 1)?.pop(),
                None => None,
            },
            ("HOST", _) => parts.host,
            ("PATH", _) => parts.path,
            ("QUERY", _) => parts.query,
            ("REF", _) => parts.fragment,
            ("PROTOCOL", _) => parts.scheme,
            ("FILE", _) => parts.file,
            ("AUTHORITY", _) => parts.authority,
            ("USERINFO", _) => parts.user,
            _ => None,
        };
        found.map_or(Ok(false), |found| write_result(out, found))
    })
}

fn url_decode(call: &Call) -> BindResult {
    call.text::<(Str,)>(|(text,), out| {
        if !parts::escapes_are_whole(text) {
            return Err(format!("[CANNOT_DECODE_URL] {} has a % without two hexadecimal digits", excerpt(text)));
        }
        write_result(out, &percent_encoding::percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy())
    })
}
