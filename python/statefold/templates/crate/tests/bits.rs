
#[test]
#[ignore = "another processor or system library may round otherwise; run it on the machine that exported"]
fn gives_the_same_bits() {
    assert_eq!(@name@::replay::largest_gap(), Ok(0.0));
}
