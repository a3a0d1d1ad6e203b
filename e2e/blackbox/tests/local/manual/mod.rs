//! The manual is true: its reference is current, its links lead somewhere, and its tutorial runs.

mod chart;
pub mod commands;
mod fields;
mod links;

use lockstep_blackbox::tutorial;
use lockstep_e2e::repository;

#[test]
fn the_tutorial_runs_up_to_its_part_on_a_cluster() {
    tutorial::follow_locally();
}

#[test]
fn the_readme_shows_the_example_that_the_tests_run() {
    let read = |file| std::fs::read_to_string(repository(file)).unwrap();
    let (readme, example) = (read("README.md"), read("examples/error-counts/pipeline.yaml"));
    let shown = readme.split("```").find_map(|block| block.strip_prefix("yaml")).unwrap();
    let parse = |text| serde_yaml::from_str::<serde_yaml::Value>(text).unwrap();
    assert_eq!(parse(shown), parse(&example));
}
