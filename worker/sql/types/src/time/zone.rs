//! Time zones, named and resolved as in Java.

use chrono::{DateTime, Offset, TimeZone};
use chrono_tz::Tz;

use super::{MICROS_PER_DAY, MICROS_PER_SECOND, civil_from_days, day_of, days_from_civil, days_in_month};

/// The start of 2099, the last year for which chrono-tz has summer time.
const LAST_TABULATED_MICROS: i64 = 4_070_908_800 * MICROS_PER_SECOND;

const SHORT_IDS: [(&str, &str); 28] = [
    ("ACT", "Australia/Darwin"),
    ("AET", "Australia/Sydney"),
    ("AGT", "America/Argentina/Buenos_Aires"),
    ("ART", "Africa/Cairo"),
    ("AST", "America/Anchorage"),
    ("BET", "America/Sao_Paulo"),
    ("BST", "Asia/Dhaka"),
    ("CAT", "Africa/Harare"),
    ("CNT", "America/St_Johns"),
    ("CST", "America/Chicago"),
    ("CTT", "Asia/Shanghai"),
    ("EAT", "Africa/Addis_Ababa"),
    ("ECT", "Europe/Paris"),
    ("EST", "-05:00"),
    ("HST", "-10:00"),
    ("IET", "America/Indiana/Indianapolis"),
    ("IST", "Asia/Kolkata"),
    ("JST", "Asia/Tokyo"),
    ("MIT", "Pacific/Apia"),
    ("MST", "-07:00"),
    ("NET", "Asia/Yerevan"),
    ("NST", "Pacific/Auckland"),
    ("PLT", "Asia/Karachi"),
    ("PNT", "America/Phoenix"),
    ("PRT", "America/Puerto_Rico"),
    ("PST", "America/Los_Angeles"),
    ("SST", "Pacific/Guadalcanal"),
    ("VST", "Asia/Ho_Chi_Minh"),
];

/// A region's rules, or a fixed offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zone {
    /// A zone of the IANA database.
    Named(Tz),
    /// Seconds east of Greenwich.
    Fixed(i32),
}

impl From<Tz> for Zone {
    fn from(zone: Tz) -> Self {
        if zone == Tz::UTC { Self::Fixed(0) } else { Self::Named(zone) }
    }
}

impl Zone {
    /// Reads a Java zone id: `Z`, `+01:00`, `GMT+8`, `PST` or `Europe/Paris`.
    pub fn parse(id: &str) -> Option<Self> {
        if matches!(id, "Z" | "UT" | "UTC" | "GMT") {
            return Some(Self::Fixed(0));
        }
        if id.starts_with(['+', '-']) {
            return parse_offset(id).map(Self::Fixed);
        }
        let id = SHORT_IDS.iter().find(|(short, _)| *short == id).map_or(id, |(_, long)| long);
        let offset = ["UTC", "GMT", "UT"].iter().find_map(|prefix| id.strip_prefix(prefix)).unwrap_or(id);
        if offset.starts_with(['+', '-']) {
            parse_offset(offset).map(Self::Fixed)
        } else {
            id.parse().ok().map(Self::Named)
        }
    }

    /// Seconds east of Greenwich at an instant.
    pub fn offset_seconds(self, instant_micros: i64) -> i32 {
        match self {
            Self::Fixed(seconds) => seconds,
            Self::Named(zone) => {
                let instant = DateTime::from_timestamp_micros(within_tables(instant_micros));
                let instant = instant.unwrap_or(DateTime::<chrono::Utc>::MIN_UTC).naive_utc();
                zone.offset_from_utc_datetime(&instant).fix().local_minus_utc()
            }
        }
    }

    /// The local time of an instant.
    pub fn to_local(self, instant_micros: i64) -> i64 {
        instant_micros.saturating_add(self.offset_micros(instant_micros))
    }

    /// The instant of a local time. Where the clock is set back or forward, the earlier offset counts.
    pub fn to_instant(self, local_micros: i64) -> i64 {
        let before = self.offset_micros(local_micros.saturating_sub(MICROS_PER_DAY));
        let after = self.offset_micros(local_micros.saturating_add(MICROS_PER_DAY));
        let holds = |offset: i64| self.offset_micros(local_micros.saturating_sub(offset)) == offset;
        local_micros.saturating_sub(if before == after || holds(before) || !holds(after) { before } else { after })
    }

    fn offset_micros(self, instant_micros: i64) -> i64 {
        i64::from(self.offset_seconds(instant_micros)) * MICROS_PER_SECOND
    }
}

/// Moves an instant past the end of the tables to an earlier year with the same calendar, and so the same rules.
fn within_tables(micros: i64) -> i64 {
    if micros < LAST_TABULATED_MICROS {
        return micros;
    }
    let new_year = |year: i64| i64::from(days_from_civil(year, 1, 1).unwrap_or(0));
    let calendar = |year: i64| (new_year(year) % 7, days_in_month(year, 2));
    let year = civil_from_days(day_of(micros)).0;
    let twin = (2070..2098).find(|&twin| calendar(twin) == calendar(year)).unwrap_or(year);
    micros - (new_year(year) - new_year(twin)) * MICROS_PER_DAY
}

fn parse_offset(offset: &str) -> Option<i32> {
    let digits = offset.get(1..).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b':'))?;
    let mut parts = [0; 3];
    if digits.contains(':') {
        for (index, part) in digits.split(':').enumerate() {
            if part.len() > 2 {
                return None;
            }
            *parts.get_mut(index)? = part.parse().ok()?;
        }
    } else if matches!(digits.len(), 1 | 2 | 4 | 6) {
        for (part, pair) in parts.iter_mut().zip(digits.as_bytes().chunks(2)) {
            *part = pair.iter().fold(0, |value, digit| value * 10 + i32::from(digit - b'0'));
        }
    } else {
        return None;
    }
    let seconds = parts[0] * 3600 + parts[1] * 60 + parts[2];
    let valid = parts[1] < 60 && parts[2] < 60 && seconds <= 18 * 3600;
    valid.then_some(if offset.starts_with('-') { -seconds } else { seconds })
}
