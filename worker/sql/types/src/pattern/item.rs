//! The parts of a compiled pattern.

/// A value that a pattern can name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Field {
    Era,
    Year,
    YearOfEra,
    Quarter,
    Month,
    Day,
    DayOfYear,
    Weekday,
    AlignedWeekday,
    HalfDay,
    Hour,
    ClockHour,
    HourOfHalfDay,
    ClockHourOfHalfDay,
    Minute,
    Second,
    Nano,
}

impl Field {
    pub const COUNT: usize = Field::Nano as usize + 1;

    /// The US English names of the field's values, from zero for eras and halves of a day and from one otherwise.
    pub fn names(self, full: bool) -> impl Iterator<Item = (i64, &'static str)> {
        let (first, names) = match (self, full) {
            (Field::Era, false) => (0, "BC,AD"),
            (Field::Era, true) => (0, "Before Christ,Anno Domini"),
            (Field::Quarter, false) => (1, "Q1,Q2,Q3,Q4"),
            (Field::Quarter, true) => (1, "1st quarter,2nd quarter,3rd quarter,4th quarter"),
            (Field::Month, false) => (1, "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"),
            (Field::Month, true) => {
                (1, "January,February,March,April,May,June,July,August,September,October,November,December")
            }
            (Field::Weekday, false) => (1, "Mon,Tue,Wed,Thu,Fri,Sat,Sun"),
            (Field::Weekday, true) => (1, "Monday,Tuesday,Wednesday,Thursday,Friday,Saturday,Sunday"),
            _ => (0, "AM,PM"),
        };
        (first..).zip(names.split(','))
    }
}

/// Which sign a number may carry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Sign {
    None,
    Minus,
    /// A minus, or a plus exactly when the number is wider than its padding.
    WhenWider,
    /// No sign: two digits that stand for a year from 2000 to 2099.
    Century,
}

#[derive(Clone, Debug)]
pub(super) struct Number {
    pub field: Field,
    pub min: usize,
    pub max: usize,
    pub sign: Sign,
    /// How many digits to leave for the fixed-width numbers that follow with no separator.
    pub reserved: usize,
}

/// How an offset such as `+01:30` is laid out.
#[derive(Clone, Copy, Debug)]
pub(super) struct OffsetStyle {
    pub colon: bool,
    /// Whether minutes are there even when they are zero.
    pub minutes: bool,
    /// Whether seconds are there when they are not zero.
    pub seconds: bool,
}

impl OffsetStyle {
    /// The layout of an offset that serves as a zone's id.
    pub const ID: OffsetStyle = OffsetStyle { colon: true, minutes: true, seconds: true };
}

#[derive(Clone, Debug)]
pub(super) enum Item {
    Literal(String),
    Number(Number),
    Name {
        field: Field,
        full: bool,
    },
    /// A fraction of a second with this many digits; fewer are accepted when parsing.
    Fraction(usize),
    Offset {
        style: OffsetStyle,
        zero: &'static str,
    },
    GmtOffset {
        full: bool,
    },
    ZoneId,
    ZoneName {
        full: bool,
    },
    Optional(Vec<Item>),
}
