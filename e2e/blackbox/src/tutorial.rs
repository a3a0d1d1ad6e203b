//! Follows `docs/tutorial.md` as a reader would, in the shell that `make tutorial` opens.
//!
//! Each `sh` block below the first section's heading is run. The lines of a `text` block after it must be among those
//! that it prints, in order; there `…` stands for anything. It must fail exactly if one of them starts with `error:`.

use std::process::Command;

use lockstep_e2e::{Database, Process, binary, repository, unique};
use pulldown_cmark::{CodeBlockKind, Event, Parser, Tag};

const CLUSTER_PART: &str = "\n## Move it to a cluster\n";

/// Follows the tutorial as far as it needs no cluster.
pub fn follow_locally() {
    follow(page().split_once(CLUSTER_PART).unwrap().0, &Database::postgres(), "");
}

/// Follows the whole tutorial, with `kubectl` and `lockstep` set to a namespace of the test bed's cluster.
pub fn follow_on_cluster(namespace: &str, database: &Database) {
    let own_context = format!(
        r#"cp "$TESTBED_STATE/kubeconfig" .kubeconfig && export KUBECONFIG=$PWD/.kubeconfig
        kubectl config set-context --current --namespace {namespace} >/dev/null"#
    );
    follow(&page(), database, &own_context);
}

fn page() -> String {
    std::fs::read_to_string(repository("docs/tutorial.md")).unwrap()
}

fn follow(text: &str, database: &Database, preparation: &str) {
    // Other tests share the broker, so the topic needs a name of its own.
    let steps = steps(&text[text.find("\n## ").unwrap()..].replace("alog", &unique("alog")));
    assert!(steps.iter().any(|(_, shown)| !shown.is_empty()), "the tutorial has no steps that show anything");
    let folder = tempfile::tempdir().unwrap();
    for (commands, shown) in steps {
        let script = format!("source \"$0\"\nDATABASE=$1\n{preparation}\nexec 2>&1\n{commands}");
        let mut shell = Command::new("bash");
        shell.current_dir(&folder).env("BINARIES", binary("lockstep").parent().unwrap());
        shell.args(["-euo", "pipefail", "-c", &script]).arg(repository("e2e/demo/tutorial.sh")).arg(database.url());
        let finished = Process::spawn(&mut shell).wait();
        let account = format!("{commands}ended with {}, and printed:\n{}", finished.code, finished.stdout);
        assert_eq!(
            finished.code != 0,
            shown.lines().any(|line| line.starts_with("error:")),
            "{account}{}",
            finished.stderr
        );
        let mut printed = finished.stdout.lines();
        for line in shown.lines() {
            assert!(printed.any(|printed| fits(line, printed)), "{account}but the tutorial shows:\n{line}");
        }
    }
}

/// Each block of commands, and the output that is shown for it.
fn steps(text: &str) -> Vec<(String, String)> {
    let (mut steps, mut events) = (Vec::new(), Parser::new(text));
    while let Some(event) = events.next() {
        let Event::Start(Tag::CodeBlock(CodeBlockKind::Fenced(language))) = event else { continue };
        let pieces = events.by_ref().map_while(|event| if let Event::Text(text) = event { Some(text) } else { None });
        let block: String = pieces.map(|text| text.into_string()).collect();
        match &*language {
            "sh" => steps.push((block, String::new())),
            "text" => steps.last_mut().unwrap().1 = block,
            other => panic!("the tutorial has a block of `{other}`, which nothing would check"),
        }
    }
    steps
}

/// Whether a line is as shown. The width of a column does not count.
fn fits(shown: &str, printed: &str) -> bool {
    let [shown, printed] =
        [shown, printed].map(|line| format!("^{}$", Vec::from_iter(line.split_whitespace()).join(" ")));
    shown.split('…').try_fold(printed.as_str(), |rest, piece| Some(rest.split_once(piece)?.1)).is_some()
}
