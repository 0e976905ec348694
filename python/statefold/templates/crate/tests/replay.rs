#[test]
fn gives_the_numbers_that_python_gave() {
    let gap = @name@::replay::largest_gap().unwrap();
    assert!(gap <= @name@::replay::TOLERANCE, "the filter is {gap:e} deviations from Python's");
}
