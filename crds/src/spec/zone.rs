//! The session's time zone.

use chrono_tz::{TZ_VARIANTS, Tz};

use crate::text;

/// Reads a zone's name, or an offset of whole hours as Spark takes it: `+08:00`, `GMT+8` or `UTC-5`.
pub fn parse_zone(id: &str) -> Result<Tz, String> {
    let offset = ["UTC", "GMT", "UT"].iter().find_map(|prefix| id.strip_prefix(prefix)).unwrap_or(id);
    id.parse().ok().or_else(|| whole_hours(offset)).ok_or_else(|| {
        // The name that is spelt most like an offset or an abbreviation is that of another zone.
        let names = TZ_VARIANTS.iter().map(|zone| zone.name()).filter(|name| name.contains('/'));
        let nearest = if id.contains(['+', '-']) { None } else { text::nearest(id, names) };
        match nearest {
            Some(name) => format!("unknown zone `{id}`; use a name such as {name}"),
            None => format!("unknown zone `{id}`; name its region, as in Asia/Kolkata, or whole hours, as in -08:00"),
        }
    })
}

fn whole_hours(offset: &str) -> Option<Tz> {
    let (sign, digits) = offset.split_at_checked(1)?;
    let no_minutes = if digits.len() == 4 && !digits.contains(':') { "00" } else { ":00" };
    let hours = digits.strip_suffix(no_minutes).unwrap_or(digits);
    if !hours.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let hours: u8 = hours.parse().ok()?;
    // The database's names count westward.
    let opposite = match sign {
        "+" => '-',
        "-" => '+',
        _ => return None,
    };
    format!("Etc/GMT{opposite}{hours}").parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offset_counts_eastward_and_no_other_zone_is_suggested_for_one() {
        for id in ["+08:00", "GMT+8", "UTC+0800"] {
            assert_eq!(parse_zone(id), Ok(Tz::Etc__GMTMinus8));
        }
        assert_eq!(parse_zone("-5"), Ok(Tz::Etc__GMTPlus5));
        for id in ["+05:30", "GMT+99", "PST", "Etc/GMT+15", "é", ""] {
            assert!(parse_zone(id).unwrap_err().contains("name its region"), "{id}");
        }
    }
}
