//! The replacement text of `regexp_replace`, in which `$1` and `${name}` are groups and a backslash quotes.

use super::engine::Regex;
use super::group_number;
use crate::limits::excerpt;

pub enum Piece<'a> {
    Text(&'a str),
    Group(usize),
}

pub fn parse<'a>(replacement: &'a str, regex: &Regex) -> Result<Vec<Piece<'a>>, String> {
    pieces(replacement, regex.groups()).ok_or_else(|| {
        let replacement = excerpt(replacement);
        format!("[INVALID_REGEXP_REPLACE] {replacement} names no group of the pattern, or has a lone $ or backslash")
    })
}

fn pieces<'a>(mut rest: &'a str, groups: &[Option<String>]) -> Option<Vec<Piece<'a>>> {
    let mut pieces = Vec::new();
    while let Some(at) = rest.find(['$', '\\']) {
        let after = &rest[at + 1..];
        let (piece, left) = if rest[at..].starts_with('\\') {
            let (quoted, left) = after.split_at(after.chars().next()?.len_utf8());
            (Piece::Text(quoted), left)
        } else if let Some(named) = after.strip_prefix('{') {
            let (name, left) = named.split_once('}')?;
            (Piece::Group(groups.iter().position(|group| group.as_deref() == Some(name))? + 1), left)
        } else {
            let (group, left) = group_number(after, groups.len()).filter(|(group, _)| *group <= groups.len())?;
            (Piece::Group(group), left)
        };
        pieces.extend([Piece::Text(&rest[..at]), piece]);
        rest = left;
    }
    pieces.push(Piece::Text(rest));
    Some(pieces)
}
