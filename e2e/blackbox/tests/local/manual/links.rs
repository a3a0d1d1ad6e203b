//! Every link between the pages resolves, and every page can be found from the README.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use lockstep_e2e::repository;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

#[derive(Default)]
struct Page {
    anchors: BTreeSet<String>,
    /// Those that stay within the repository.
    links: Vec<String>,
}

impl Page {
    fn read(path: &Path) -> Self {
        let (mut page, mut text) = (Self::default(), String::new());
        for event in Parser::new_ext(&std::fs::read_to_string(path).unwrap(), Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) if !dest_url.contains("://") => {
                    page.links.push(dest_url.into_string());
                }
                Event::Start(Tag::Heading { .. }) => text.clear(),
                Event::Text(piece) | Event::Code(piece) => text.push_str(&piece),
                Event::End(TagEnd::Heading(_)) => page.add_anchor(&text),
                _ => {}
            }
        }
        page
    }

    /// Names a heading as GitHub does, which numbers those that repeat.
    fn add_anchor(&mut self, heading: &str) {
        let name =
            heading.to_lowercase().replace(' ', "-").replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "");
        let mut names = std::iter::once(name.clone()).chain((1..).map(|number| format!("{name}-{number}")));
        let free = names.find(|name| !self.anchors.contains(name));
        self.anchors.extend(free);
    }
}

fn find_pages(folder: &Path, pages: &mut BTreeMap<PathBuf, Page>) {
    for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (name, path) = (entry.file_name().into_string().unwrap(), entry.path());
        if name.ends_with(".md") {
            pages.insert(path.clone(), Page::read(&path));
        } else if entry.file_type().unwrap().is_dir() && !name.starts_with('.') && name != "target" {
            find_pages(&path, pages);
        }
    }
}

#[test]
fn links_resolve_and_the_readme_lists_every_page() {
    let (root, mut pages) = (repository("").canonicalize().unwrap(), BTreeMap::<_, Page>::new());
    find_pages(&root, &mut pages);
    let (mut faults, mut listed) = (Vec::new(), BTreeSet::new());
    for (path, page) in &pages {
        for link in &page.links {
            let (file, anchor) = link.split_once('#').map_or((link.as_str(), None), |(file, at)| (file, Some(at)));
            let target = if file.is_empty() { Ok(path.clone()) } else { path.with_file_name(file).canonicalize() };
            let anchors = target.as_ref().ok().and_then(|target| pages.get(target)).map(|page| &page.anchors);
            if target.is_err() || anchor.is_some_and(|anchor| anchors.is_none_or(|all| !all.contains(anchor))) {
                faults.push(format!("{} links to {link}, which does not exist", path.display()));
            }
            listed.extend(target.ok().filter(|_| *path == root.join("README.md")));
        }
    }
    let unlisted = pages.keys().filter(|path| path.starts_with(root.join("docs")) && !listed.contains(*path));
    faults.extend(unlisted.map(|path| format!("README.md does not list {}", path.display())));
    assert!(faults.is_empty() && !listed.is_empty(), "{faults:#?}");
}
