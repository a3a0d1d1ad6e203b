//! Splits a URL as `java.net.URI` does. Unlike a browser's parser, it mends nothing and takes relative references.

use std::net::Ipv6Addr;

#[derive(Default)]
pub struct Parts<'a> {
    pub scheme: Option<&'a str>,
    pub authority: Option<&'a str>,
    pub user: Option<&'a str>,
    pub host: Option<&'a str>,
    /// The path with the query.
    pub file: Option<&'a str>,
    pub path: Option<&'a str>,
    pub query: Option<&'a str>,
    pub fragment: Option<&'a str>,
}

const RESERVED: &str = ";/?:@&=+$,[]";

impl<'a> Parts<'a> {
    pub fn parse(url: &'a str) -> Option<Self> {
        let (mut rest, fragment) = cut(url, '#');
        let mut parts = Self { fragment, ..Self::default() };
        require(made_of(fragment.unwrap_or_default(), RESERVED))?;
        if let Some((scheme, after)) = rest.split_once(':').filter(|(scheme, _)| !scheme.contains(['/', '?'])) {
            require(scheme.starts_with(|c: char| c.is_ascii_alphabetic()))?;
            require(scheme.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c)))?;
            parts.scheme = Some(scheme);
            if !after.starts_with('/') {
                return (!after.is_empty() && made_of(after, RESERVED)).then_some(parts);
            }
            rest = after;
        }
        if let Some(after) = rest.strip_prefix("//") {
            require(!after.is_empty() || fragment.is_some())?;
            let (authority, file) = after.split_at(after.find(['/', '?']).unwrap_or(after.len()));
            match server(authority) {
                Some((user, host)) => (parts.user, parts.host) = (user, Some(host)),
                None => require(made_of(authority, "$,;:@&=+"))?,
            }
            parts.authority = Some(authority).filter(|authority| !authority.is_empty());
            rest = file;
        }
        let (path, query) = cut(rest, '?');
        require(made_of(path, ":@&=+$,;/") && made_of(query.unwrap_or_default(), RESERVED))?;
        Some(Self { file: Some(rest), path: Some(path), query, ..parts })
    }
}

fn require(condition: bool) -> Option<()> {
    condition.then_some(())
}

fn cut(text: &str, separator: char) -> (&str, Option<&str>) {
    text.split_once(separator).map_or((text, None), |(before, after)| (before, Some(after)))
}

/// Whether each `%` has two hexadecimal digits after it.
pub fn escapes_are_whole(text: &str) -> bool {
    text.split('%').skip(1).all(|after| after.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2)
}

fn made_of(text: &str, punctuation: &str) -> bool {
    let allowed = |c: char| match c {
        _ if c.is_ascii() => c.is_ascii_alphanumeric() || "_-!.~'()*%".contains(c) || punctuation.contains(c),
        _ => !c.is_whitespace() && !c.is_control(),
    };
    text.chars().all(allowed) && escapes_are_whole(text)
}

/// The user and host of an authority of the form `[user@]host[:port]`. Any other authority has neither.
fn server(authority: &str) -> Option<(Option<&str>, &str)> {
    let (user, address) = authority.split_once('@').map_or((None, authority), |(user, rest)| (Some(user), rest));
    require(made_of(user.unwrap_or_default(), ";:&=+$,"))?;
    let end = if address.starts_with('[') { address.find(']')? + 1 } else { cut(address, ':').0.len() };
    let (host, port) = address.split_at(end);
    let port = if port.is_empty() { port } else { port.strip_prefix(':')? };
    require(port.is_empty() || is_number(port, i32::MAX as u32))?;
    is_host(host).then_some((user, host))
}

fn is_number(text: &str, most: u32) -> bool {
    !text.starts_with('+') && text.parse::<u32>().is_ok_and(|number| number <= most)
}

fn is_host(host: &str) -> bool {
    if let Some(address) = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        return cut(address, '%').0.parse::<Ipv6Addr>().is_ok();
    }
    if host.split('.').count() == 4 && host.split('.').all(|part| is_number(part, 255)) {
        return true;
    }
    let name = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty()
            && label.trim_matches('-') == label
            && label.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'-')
    };
    name.split('.').all(is_label)
        && name.rsplit_once('.').is_none_or(|(_, last)| last.starts_with(|c: char| c.is_ascii_alphabetic()))
}
