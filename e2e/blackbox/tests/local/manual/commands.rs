//! The reference of the command line, made from what `--help` prints.

use std::process::Command;

use lockstep_e2e::{Process, binary, generated};

/// What a command's `--help` prints.
pub struct Help(String);

impl Help {
    pub fn of(words: &[&str]) -> Self {
        let mut command = Command::new(binary(words[0]));
        // The help shows the values of the variables that stand for flags.
        Self(Process::spawn(command.env_clear().args(&words[1..]).arg("--help")).wait().expect(0, &[]).stdout)
    }

    /// The indented lines below a heading.
    fn section(&self, heading: &str) -> impl Iterator<Item = &str> {
        let below = self.0.lines().skip_while(move |line| !line.starts_with(heading)).skip(1);
        below.take_while(|line| line.is_empty() || line.starts_with(' ')).filter(|line| !line.trim().is_empty())
    }

    /// The lines that show how it is called.
    pub fn usage(&self) -> String {
        let (_, rest) = self.0.split_once("Usage: ").unwrap();
        Vec::from_iter(rest.lines().take_while(|line| !line.is_empty()).map(str::trim)).join("\n")
    }

    pub fn subcommands(&self) -> impl Iterator<Item = &str> {
        self.section("Commands:").filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help")
    }

    /// Each argument and flag, with its help. That stands beside it, or further indented on the lines below.
    pub fn entries(&self) -> Vec<[String; 2]> {
        let is_heading = |line: &&str| line.ends_with(':') && !line.starts_with(' ');
        let headings = self.0.lines().filter(is_heading).filter(|it| *it != "Commands:" && !it.starts_with("Example"));
        let mut entries: Vec<(&str, Vec<&str>)> = Vec::new();
        for line in headings.flat_map(|heading| self.section(heading)) {
            if line.starts_with("        ") {
                entries.last_mut().unwrap().1.push(line.trim());
            } else {
                let (name, help) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
                entries.push((name, vec![help.trim()]));
            }
        }
        entries.retain(|(name, _)| !name.ends_with("--help") && !name.ends_with("--version"));
        entries.into_iter().map(|(name, help)| [format!("`{name}`"), prose(&help)]).collect()
    }
}

/// Joins lines of help into sentences, and clap's notes in brackets too.
fn prose(lines: &[&str]) -> String {
    // A default may have brackets of its own, as an IPv6 address has.
    let notes = |text: String, label| text.replace(&format!(" [{label}: "), &format!("\n[{label}: "));
    let text = ["default", "env", "possible values"].into_iter().fold(lines.join("\n"), notes);
    let pieces = text.lines().filter(|it| !["", "Possible values:"].contains(it));
    let sentence = |piece: &str| {
        let note = |label: &str| piece.trim_start_matches('[').strip_prefix(label)?.strip_suffix(']');
        if let Some(default) = note("default: ") {
            format!("By default `{default}`.")
        } else if let Some(variable) = note("env: ") {
            format!("Also read from `{}`.", variable.trim_end_matches('='))
        } else if let Some(values) = note("possible values: ") {
            format!("One of `{}`.", values.replace(", ", "`, `"))
        } else if let Some((value, meaning)) = piece.strip_prefix("- ").and_then(|value| value.split_once(':')) {
            format!("`{value}`: {}.", meaning.trim())
        } else {
            format!("{}.", piece.trim_end_matches('.'))
        }
    };
    pieces.map(sentence).collect::<Vec<_>>().join(" ")
}

/// The sections of a command and of those below it. The entries in `shared` are left out.
fn describe(words: &[&str], shared: &[[String; 2]]) -> String {
    let help = Help::of(words);
    let ((about, _), usage) = (help.0.split_once("\n\nUsage: ").unwrap(), help.usage());
    let mut text = format!("## `{}`\n\n{}\n\n```text\n{usage}\n```\n\n", words.join(" "), prose(&[about]));
    let (mut own, inherits) = (help.entries(), shared.iter().all(|entry| help.entries().contains(entry)));
    own.retain(|entry| !(inherits && shared.contains(entry)));
    if inherits {
        own.push(["…".to_owned(), "The [options that find a pipeline](#finding-a-pipeline).".to_owned()]);
    }
    if !own.is_empty() {
        text += &(generated::table(["Argument", "Meaning"], own) + "\n");
    }
    let examples = Vec::from_iter(help.section("Example").map(str::trim)).join("\n");
    if !examples.is_empty() {
        text += &format!("```sh\n{examples}\n```\n\n");
    }
    text.extend(help.subcommands().map(|name| describe(&[words, &[name]].concat(), shared)));
    text
}

#[test]
fn the_reference_has_every_command_and_flag() {
    // `resume` takes nothing but what every command on a cluster takes.
    let shared = Help::of(&["lockstep", "resume"]).entries();
    let commands = [describe(&["lockstep"], &shared), describe(&["lockstep-operator"], &shared)].concat();
    let finding = generated::table(["Argument", "Meaning"], shared);
    let text = format!("{commands}## Finding a pipeline\n\n{finding}");
    generated::assert_part("docs/reference/commands.md", "the commands", &text);
}
