//! Java's `sasl.jaas.config`, as librdkafka's settings.

const FORM: &str = "write it as `…PlainLoginModule required username=\"…\" password=\"…\";`, or set sasl.username and \
                    sasl.password instead";

/// The settings that a login module's options stand for. An error repeats nothing of the text, which holds a password.
pub(super) fn translate(config: &str) -> Result<Vec<(&'static str, String)>, String> {
    let malformed = || format!("it cannot be read; {FORM}");
    let mut rest = config.trim_start();
    let module = word(&mut rest).ok_or_else(malformed)?;
    let _flag = word(&mut rest).ok_or_else(malformed)?;
    let oauth = match module.rsplit('.').next() {
        Some("PlainLoginModule" | "ScramLoginModule") => false,
        Some("OAuthBearerLoginModule") => true,
        _ => return Err("only the login modules for PLAIN, SCRAM and OAUTHBEARER are supported".to_owned()),
    };
    let mut settings = Vec::new();
    let mut extensions = Vec::new();
    while !matches!(rest.trim_end(), "" | ";") {
        let name = word(&mut rest).ok_or_else(malformed)?;
        rest = rest.strip_prefix('=').ok_or_else(malformed)?.trim_start();
        let value = word(&mut rest).ok_or_else(malformed)?;
        match (oauth, name.as_str(), name.strip_prefix("extension_")) {
            (false, "username", _) => settings.push(("sasl.username", value)),
            (false, "password", _) => settings.push(("sasl.password", value)),
            (true, "clientId", _) => settings.push(("sasl.oauthbearer.client.id", value)),
            (true, "clientSecret", _) => settings.push(("sasl.oauthbearer.client.secret", value)),
            (true, "scope", _) => settings.push(("sasl.oauthbearer.scope", value)),
            (true, _, Some(extension)) => extensions.push(format!("{extension}={value}")),
            (false, ..) => return Err("it has an option other than username and password; remove that".to_owned()),
            (true, ..) => {
                return Err(
                    "it has an option other than clientId, clientSecret, scope and extension_…; remove that".to_owned()
                );
            }
        }
    }
    if !extensions.is_empty() {
        settings.push(("sasl.oauthbearer.extensions", extensions.join(",")));
    }
    Ok(settings)
}

/// Takes a bare or quoted word, and the space after it.
fn word(rest: &mut &str) -> Option<String> {
    let mut characters = rest.chars();
    let (word, after) = match characters.next()? {
        quote @ ('"' | '\'') => {
            let mut word = String::new();
            loop {
                match characters.next()? {
                    '\\' => word.push(characters.next()?),
                    character if character == quote => break (word, characters.as_str()),
                    character => word.push(character),
                }
            }
        }
        '=' | ';' => return None,
        _ => {
            let end = rest.find(|c: char| c.is_whitespace() || c == '=' || c == ';').unwrap_or(rest.len());
            let (word, after) = rest.split_at(end);
            (word.to_owned(), after)
        }
    };
    *rest = after.trim_start();
    Some(word)
}
