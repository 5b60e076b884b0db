"""Storm's answers for model files. It runs in an environment that has only `stormpy`.

    python storm_answers.py FILE HORIZON

The last line is JSON: the least and the greatest probability, or why Storm refuses the file.
"""

import json
import sys

import stormpy
import stormpy.dft


def of_tree(path, horizon):
    tree = stormpy.dft.prepare_for_analysis(stormpy.dft.load_dft_galileo_file(path))
    if not stormpy.dft.check_dft_validity(tree):
        raise RuntimeError("the tree is not valid")
    text = ";".join(f'P{end}=? [F<={horizon} "failed"]' for end in ("min", "max"))
    questions = stormpy.parse_properties(text)
    # Storm otherwise drops events that still trigger or restrict others.
    relevant = stormpy.dft.compute_relevant_events(questions, additional_relevant_names=["all"])
    environment = stormpy.dft.DftEnvironment()
    environment.model_builder_environment.use_symmetry_reduction = False
    return stormpy.dft.analyze_dft(
        tree, questions, relevant_events=relevant, environment=environment
    )


def of_jani(path):
    description, (question, *_) = stormpy.parse_jani_model(path)
    model = stormpy.build_model(description, [question])
    return [stormpy.model_checking(model, question)[model.initial_states[0]]] * 2


def main(path, horizon):
    try:
        values = of_jani(path) if path.lower().endswith(".jani") else of_tree(path, horizon)
        answer = [float(str(value).split()[0]) for value in values]
    except Exception as error:  # stormpy has several kinds of its own
        answer = str(error).strip().splitlines()[0]
    print(f"\n{json.dumps(answer)}")


if __name__ == "__main__":
    main(*sys.argv[1:])
