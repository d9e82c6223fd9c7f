import csv
import io
import random
from datetime import datetime
from fractions import Fraction

import pytest
from csv_dialects import DATE_FORMATS, NUMBER_STYLES, RandomDialect, random_table
from hypothesis import given, settings
from hypothesis import strategies as st

from microagg_dist.errors import InputError


@pytest.mark.parametrize("seed", range(80))
@pytest.mark.slow
def test_any_dialect_gives_the_clean_table_or_names_the_flag_that_does(read, seed):
    rng = random.Random(seed)
    table, dialect = random_table(rng, rng.randint(3, 30)), RandomDialect(rng)
    data = dialect.write(table)
    flags = {"protected": ("income",), "budget": rng.choice([1 << 14, 1 << 22])}
    if dialect.is_ambiguous(table):
        try:
            said = (
                "--decimal-mark" if read(data, **flags) == table else str(read.conversion.warnings)
            )
        except InputError as error:
            said = str(error)
        assert "--decimal-mark" in said or "--date-format" in said
        flags |= dialect.settling_options
    assert read(data, **flags) == table


@settings(max_examples=40)
@given(st.lists(st.text('ab,"\n\r \ufeffé', min_size=1, max_size=9), min_size=1, max_size=60))
def test_any_text_comes_back_as_written_whatever_the_budget(reader, cells):
    out = io.StringIO()
    writer = csv.writer(out, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows([("y", "x"), *((cell, 1) for cell in cells)])
    for budget in (1, 1 << 22):
        table = reader(out.getvalue(), budget=budget, text=("y",), quoted_newlines=True)
        assert table["y"].to_pylist() == cells


@given(
    st.lists(st.integers(-(10**17), 10**17), min_size=1, max_size=5),
    st.integers(2, 6),
    st.sampled_from(NUMBER_STYLES),
    st.sampled_from(["{}", "${}", "{} €", "CHF {}"]),
    st.sampled_from(["-{}", "−{}", "({})"]),
)
def test_any_amount_in_any_style_is_the_nearest_float(reader, units, places, style, money, minus):
    def spelled(number):
        whole, fraction = divmod(abs(number), 10**places)
        digits = f"{whole:,}.{fraction:0{places}}"
        amount = money.format(digits.translate(str.maketrans({".": style[0], ",": style[1]})))
        return minus.format(amount) if number < 0 else amount

    values = reader.column(*map(spelled, units), decimal_mark=style[0], keep_total_rows=True)
    assert values == [float(Fraction(number, 10**places)) for number in units]


@given(
    st.lists(st.datetimes(datetime(1000, 1, 1)), min_size=1, max_size=5),
    st.sampled_from(DATE_FORMATS),
    st.sampled_from([" %H:%M:%S.%f", " %I:%M:%S %p"]),
)
def test_any_time_in_any_layout_is_what_strptime_reads(reader, moments, day, clock):
    cells = [moment.strftime(day + clock) for moment in moments]
    expected = [datetime.strptime(cell, day + clock) for cell in cells]
    assert reader.column(*cells, date_format=day + clock) == expected


@pytest.mark.slow
@given(st.lists(st.text('19a,;"\r -.\\', max_size=7) | st.just("abc,25"), max_size=40))
def test_any_rows_give_one_table_or_one_refusal_whatever_the_budget(reader, rows):
    def outcome(budget):
        try:
            return reader("y,x\na,1\n" + "\n".join(rows), budget=budget).to_pydict()
        except InputError as error:
            return str(error).rpartition("file0.csv")[2]

    assert outcome(1) == outcome(1 << 22)
