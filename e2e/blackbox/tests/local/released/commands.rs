//! Both binaries' commands, flags and exit codes.

use std::collections::BTreeSet;
use std::process::Command;

use lockstep_e2e::{Process, binary, released, repository};

use crate::manual::commands::Help;

/// The starts of the sentences of a flag's help that are promises, and how a fact words each.
const NOTES: [(&str, &str); 4] =
    [("By default `", "defaults to"), ("Also read from `", "reads"), ("One of `", "takes"), ("`", "takes")];

/// The facts about a command and those below it.
fn facts(words: &[&str]) -> Vec<String> {
    let (help, command) = (Help::of(words), words.join(" "));
    let mut found = vec![format!("{command} needs {}", needs(&help))];
    for [entry, meaning] in help.entries() {
        let (names, value) = entry
            .trim_matches('`')
            .split_once(" <")
            .map_or((entry.trim_matches('`'), ""), |(names, _)| (names, " VALUE"));
        let name = names.rsplit(", ").next().unwrap();
        found.extend(names.split(", ").map(|name| format!("{command} {name}{value}")));
        for sentence in meaning.split(". ") {
            let Some((start, verb)) = NOTES.iter().find(|(start, _)| sentence.starts_with(start)) else { continue };
            let values = sentence.split('`').skip(1).step_by(2).take(if *start == "`" { 1 } else { usize::MAX });
            found.extend(values.map(|value| format!("{command} {name} {verb} {value}")));
        }
    }
    found.extend(help.subcommands().flat_map(|name| facts(&[words, &[name]].concat())));
    found
}

/// What cannot be left out. A choice among flags may grow, so its members are not named.
fn needs(help: &Help) -> String {
    let forms = help.usage();
    let usage = forms.lines().next().unwrap();
    let (usage, choice) =
        usage.split_once(" <--").map_or((usage, None), |(before, _)| (before, Some("one of several flags")));
    let needed = Vec::from_iter(usage.split(' ').filter(|word| word.starts_with(['<', '-'])).chain(choice));
    if needed.is_empty() { "nothing".to_owned() } else { needed.join(" ") }
}

#[test]
fn every_command_keeps_its_flags_and_their_defaults() {
    // The help hides `worker`, but a StatefulSet that one version made may start another version's image.
    let roots: [&[&str]; 3] = [&["lockstep"], &["lockstep", "worker"], &["lockstep-operator"]];
    released::assert_facts("commands.txt", &BTreeSet::from_iter(roots.into_iter().flat_map(facts)));
}

#[test]
fn every_outcome_keeps_its_exit_code() {
    for text in released::each("exit-codes.yaml") {
        for case in super::parse(&text).as_array().unwrap() {
            let words = Vec::from_iter(case["run"].as_array().unwrap().iter().map(|word| word.as_str().unwrap()));
            let mut command = Command::new(binary(words[0]));
            let process = Process::spawn(command.env_clear().current_dir(repository("")).args(&words[1..]));
            let finished = process.wait();
            assert_eq!(finished.code, case["code"], "{words:?} said: {}", finished.stderr);
        }
    }
}
