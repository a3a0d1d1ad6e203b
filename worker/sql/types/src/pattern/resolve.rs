//! Makes a local time from the fields that were read. What the pattern lacks comes from 1970-01-01 00:00.

use chrono::{Datelike, NaiveDate, NaiveDateTime, NaiveTime};

use super::item::Field;

#[derive(Clone, Default)]
pub(super) struct Fields([Option<i64>; Field::COUNT]);

impl Fields {
    /// Fails if the field was already read with another value.
    pub fn set(&mut self, field: Field, value: i64) -> Option<()> {
        (*self.0[field as usize].get_or_insert(value) == value).then_some(())
    }

    fn get(&self, field: Field) -> Option<i64> {
        self.0[field as usize]
    }

    fn get_or(&self, field: Field, default: u32) -> Option<u32> {
        self.get(field).map_or(Some(default), |value| value.try_into().ok())
    }

    pub fn resolve(mut self) -> Option<NaiveDateTime> {
        Some(self.date()?.and_time(self.time()?))
    }

    fn date(&mut self) -> Option<NaiveDate> {
        if let (Some(year), Some(era)) = (self.get(Field::YearOfEra), self.get(Field::Era)) {
            self.set(Field::Year, (year > 0).then(|| if era == 1 { year } else { 1 - year })?)?;
        }
        let year = self.get(Field::Year).unwrap_or(1970).try_into().ok()?;
        if self.get(Field::DayOfYear).is_none() {
            return NaiveDate::from_ymd_opt(year, self.get_or(Field::Month, 1)?, self.get_or(Field::Day, 1)?);
        }
        let date = NaiveDate::from_yo_opt(year, self.get_or(Field::DayOfYear, 1)?)?;
        self.set(Field::Month, date.month().into())?;
        self.set(Field::Day, date.day().into())?;
        Some(date)
    }

    fn time(&mut self) -> Option<NaiveTime> {
        for (clock, field, hours) in
            [(Field::ClockHour, Field::Hour, 24), (Field::ClockHourOfHalfDay, Field::HourOfHalfDay, 12)]
        {
            if let Some(hour) = self.get(clock) {
                self.set(field, (1..=hours).contains(&hour).then_some(hour % hours)?)?;
            }
        }
        if let Some(hour) = self.get(Field::Hour) {
            self.set(Field::HalfDay, hour / 12)?;
            self.set(Field::HourOfHalfDay, hour % 12)?;
        }
        let hour = self.get_or(Field::HourOfHalfDay, 0).filter(|hour| *hour < 12)?;
        NaiveTime::from_hms_nano_opt(
            self.get_or(Field::HalfDay, 0).filter(|half| *half < 2)? * 12 + hour,
            self.get_or(Field::Minute, 0)?,
            self.get_or(Field::Second, 0)?,
            self.get_or(Field::Nano, 0)? / 1_000 * 1_000,
        )
    }
}
