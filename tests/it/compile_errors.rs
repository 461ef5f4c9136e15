//! What the compiler says of misuse. After a change of wording, run this with `TRYBUILD=overwrite` and read the diff.

#[test]
fn misuse_is_an_error_that_says_what_to_write() {
    trybuild::TestCases::new().compile_fail("tests/compile/*.rs");
}
