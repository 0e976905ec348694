//! `--risk`, `--diagnose`, and the models with heavy tails and leverage.

use super::*;

fn summary() -> serde_json::Value {
    serde_json::from_str(&fs::read_to_string(folder().join("out.json")).unwrap()).unwrap()
}

#[test]
fn the_euro_has_its_value_at_risk_and_its_back_test() {
    let (data, messages) = run(
        &format!("volatility RATES --column USD {GIVEN} --risk 0.01 --diagnose --summary out.json"),
        "",
    )
    .unwrap();
    let last = ["next_value_at_risk", "next_shortfall"].map(|name| column(&data, name)[6656]);
    assert_all_close(&last, &[-1.040501, -1.230667], 1e-5);
    assert_eq!(column(&data, "value_at_risk")[1..], column(&data, "next_value_at_risk")[..6656]);
    assert_eq!(column(&data, "exceeded").iter().sum::<f64>(), 81.0);
    assert_eq!(summary()["risk"]["exceedances"], 81);
    assert!(
        messages.contains("81 times in 6657") && messages.contains("AIC 10743.1"),
        "{messages}"
    );
    assert!(
        run(&format!("volatility RATES --column USD {GIVEN} --risk 0.99"), "")
            .unwrap_err()
            .contains("0.01")
    );
}

#[test]
fn the_other_models_find_their_parameter_and_are_saved() {
    for (model, name, truth) in [("t", "df", 5.0), ("leverage", "rho", -0.6)] {
        let known = "--params mu=0,phi=0.95,sigma=0.25";
        let (path, _) =
            run(&format!("simulate volatility-{model} --steps 3000 {known},{name}={truth}"), "")
                .unwrap();
        let flags = "volatility - --column return --returns --summary out.json";
        let (fitted, _) =
            run(&format!("{flags} --model {model} {known} --save model.json"), &path).unwrap();
        let [found, error] = [&summary()[name], &summary()["standard_errors"][name]]
            .map(|own| own.as_f64().unwrap());
        assert_close(found, truth, crate::support::ERRORS * error);
        assert_eq!(run(&format!("{flags} --load model.json"), &path).unwrap().0, fitted);
        let (sampled, _) =
            run(&format!("{flags} --load model.json --engine particle"), &path).unwrap();
        assert!(
            rms_gap(&column(&sampled, "log_variance"), &column(&fitted, "log_variance")) < 0.05
        );
    }
}
