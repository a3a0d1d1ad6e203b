//! The English names that Java gives to the most used time zones.

use chrono_tz::Tz;

/// The names shared by the regions that keep one time.
pub(super) struct ZoneNames {
    /// The region that Java takes these names to mean, then the others that print them.
    pub regions: &'static [Tz],
    /// The short names for standard and daylight time.
    pub short: [&'static str; 2],
    /// The full names for standard and daylight time.
    pub full: [&'static str; 2],
}

const fn names(regions: &'static [Tz], short: [&'static str; 2], full: [&'static str; 2]) -> ZoneNames {
    ZoneNames { regions, short, full }
}

/// Short names that Java 17 reads as another region than the one that people mean by them.
pub(super) const MISREAD: [(&str, Tz); 2] = [("BST", Tz::Pacific__Bougainville), ("IST", Tz::Africa__Abidjan)];

/// Where two entries share a name, it is read as the first.
pub(super) const ZONE_NAMES: &[ZoneNames] = &[
    names(&[Tz::UTC, Tz::Etc__UTC], ["UTC"; 2], ["Coordinated Universal Time"; 2]),
    names(&[Tz::GMT, Tz::Etc__GMT], ["GMT"; 2], ["Greenwich Mean Time"; 2]),
    names(&[Tz::Europe__London], ["GMT", "BST"], ["Greenwich Mean Time", "British Summer Time"]),
    names(
        &[Tz::America__Los_Angeles, Tz::America__Vancouver, Tz::US__Pacific],
        ["PST", "PDT"],
        ["Pacific Standard Time", "Pacific Daylight Time"],
    ),
    names(
        &[Tz::America__Denver, Tz::America__Phoenix, Tz::US__Mountain],
        ["MST", "MDT"],
        ["Mountain Standard Time", "Mountain Daylight Time"],
    ),
    names(&[Tz::America__Chicago, Tz::US__Central], ["CST", "CDT"], ["Central Standard Time", "Central Daylight Time"]),
    names(
        &[Tz::America__New_York, Tz::America__Toronto, Tz::US__Eastern],
        ["EST", "EDT"],
        ["Eastern Standard Time", "Eastern Daylight Time"],
    ),
    names(
        &[
            Tz::Europe__Paris,
            Tz::Europe__Amsterdam,
            Tz::Europe__Berlin,
            Tz::Europe__Madrid,
            Tz::Europe__Rome,
            Tz::Europe__Stockholm,
            Tz::Europe__Vienna,
            Tz::Europe__Warsaw,
            Tz::Europe__Zurich,
        ],
        ["CET", "CEST"],
        ["Central European Standard Time", "Central European Summer Time"],
    ),
    names(
        &[Tz::Europe__Helsinki, Tz::Europe__Athens],
        ["EET", "EEST"],
        ["Eastern European Standard Time", "Eastern European Summer Time"],
    ),
    names(&[Tz::Europe__Lisbon], ["WET", "WEST"], ["Western European Standard Time", "Western European Summer Time"]),
    names(&[Tz::Europe__Moscow], ["MSK", "MSD"], ["Moscow Standard Time", "Moscow Summer Time"]),
    names(&[Tz::America__Sao_Paulo], ["BRT", "BRST"], ["Brasilia Standard Time", "Brasilia Summer Time"]),
    names(&[Tz::Asia__Kolkata, Tz::Asia__Calcutta], ["IST"; 2], ["India Standard Time"; 2]),
    names(&[Tz::Asia__Shanghai], ["CST", "CDT"], ["China Standard Time", "China Daylight Time"]),
    names(&[Tz::Asia__Hong_Kong], ["HKT", "HKST"], ["Hong Kong Standard Time", "Hong Kong Summer Time"]),
    names(&[Tz::Asia__Singapore], ["SGT"; 2], ["Singapore Standard Time"; 2]),
    names(&[Tz::Asia__Seoul], ["KST", "KDT"], ["Korean Standard Time", "Korean Daylight Time"]),
    names(&[Tz::Pacific__Auckland], ["NZST", "NZDT"], ["New Zealand Standard Time", "New Zealand Daylight Time"]),
    names(&[Tz::Asia__Tokyo], ["JST", "JDT"], ["Japan Standard Time", "Japan Daylight Time"]),
    names(
        &[Tz::Australia__Sydney, Tz::Australia__Melbourne],
        ["AEST", "AEDT"],
        ["Australian Eastern Standard Time", "Australian Eastern Daylight Time"],
    ),
];
