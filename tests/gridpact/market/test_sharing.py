"""Sharing what no contract covers."""

from hypothesis import given
from hypothesis import strategies as st

from gridpact import Contract
from gridpact.market.settlement import STREET, Bill, Energy, Prices, Statement, beyond_contracts
from gridpact.market.sharing import SharingTerms, share

FLAT = Prices(300_000, 80_000)
TERMS = SharingTerms(seller_share=0.1, fee_micro=50_000, floor_micro=0, caps_micro={})
ENERGY = st.builds(Energy, *[st.integers(0, 20_000) | st.just(0)] * 2)
TARIFF = st.builds(Prices, st.sampled_from([300_000, 260_001, 70_000, -20_000]), st.sampled_from([80_000, 0, -50_000]))


def total(shared, prices):
    statement = Statement()
    for name, parts in shared.items():
        statement.add(Bill(name, prices[name], [], shared=tuple(parts)))
    return statement


def test_the_long_side_shares_pro_rata_at_the_slots_price():
    left = {"roof": Energy(0, 6000), "barn": Energy(0, 2000), "shop": Energy(1000, 0)}
    price_micro = 80_000 + (300_000 - 50_000 - 80_000) // 10
    assert share(left, dict.fromkeys(left, FLAT), TERMS) == {
        "roof": [Contract("roof", STREET, 750, price_micro, 0, 50_000)],
        "barn": [Contract("barn", STREET, 250, price_micro, 0, 50_000)],
        "shop": [Contract(STREET, "shop", 1000, price_micro, 0, 50_000)],
    }


@given(st.lists(st.tuples(ENERGY, st.sampled_from([FLAT, Prices(350_000, 60_000)])), max_size=12))
def test_all_that_is_exported_and_imported_is_shared_wherever_it_gains(homes):
    left, prices = ({f"h{number}": home[side] for number, home in enumerate(homes)} for side in (0, 1))
    most_wh = min(sum(each.import_wh for each in left.values()), sum(each.export_wh for each in left.values()))
    assert total(share(left, prices, TERMS), prices).sold_wh == most_wh


@given(st.lists(st.tuples(ENERGY, TARIFF), max_size=12), st.floats(0, 1), st.sampled_from([0, 100_000]))
def test_the_money_balances_and_nobody_loses_on_any_tariffs(homes, seller_share, floor_micro):
    left, prices = ({f"h{number}": home[side] for number, home in enumerate(homes)} for side in (0, 1))
    shared = share(left, prices, SharingTerms(seller_share, 30_000, floor_micro, {"h0": 120_000}))

    street = total(shared, prices)
    assert (street.bought_wh, street.paid_neighbours) == (street.sold_wh, street.earned)
    for name, parts in shared.items():
        own = total({name: parts}, prices)
        assert own.sold_wh <= left[name].export_wh and own.bought_wh <= left[name].import_wh
        assert min(own.buying_gain, own.selling_gain) >= 0 and all(each.price_micro >= floor_micro for each in parts)
    assert all(each.price_micro <= 120_000 for each in shared.get("h0", []) if each.seller == "h0")


def test_a_contract_whose_other_meter_is_late_keeps_its_energy_until_that_reports():
    contracts, roof = [Contract("roof", "shop", 3000, 190_000, 0, 0)], {"roof": Energy(0, 5000)}
    assert beyond_contracts(contracts, roof) == {"roof": Energy(0, 2000)}
    assert beyond_contracts(contracts, roof | {"shop": Energy(1000, 0)}) == {
        "roof": Energy(0, 4000),
        "shop": Energy(0, 0),
    }
