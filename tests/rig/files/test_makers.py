"""One made-up test (rest, 2 A charge, 1 A discharge) in the kinds of export that cyclers write."""

from datetime import timedelta

import pytest
from openpyxl import Workbook

from rig.errors import InputError

TIME_S = [0, 10, 10, 46, 46, 82]
STEP_TIME_S = [0, 10, 0, 36, 0, 36]
STEP = [1, 1, 2, 2, 3, 3]
CURRENT_A = [0, 0, 2, 2, -1, -1]
VOLTAGE_V = [3.6, 3.6, 3.7, 3.72, 3.57, 3.56]
STEP_AH = [0, 0, 0, 0.02, 0, 0.01]
NET_AH = [0, 0, 0, 0.02, 0.02, 0.01]
NEWARE_TYPES = ("Rest", "CC_Chg", "CC_DChg")


def rows(template, modes="RCD", before_step=""):
    lines = []
    for n, step in enumerate(STEP):
        values = {
            "n": n + 1,
            "s": TIME_S[n],
            "h": TIME_S[n] / 3600,
            "hms": timedelta(seconds=TIME_S[n]),
            "step_hms": timedelta(seconds=STEP_TIME_S[n]),
            "date": f"21.02.2024 10:{TIME_S[n] // 60:02}:{TIME_S[n] % 60:02}",
            "step": step,
            "mode": modes[step - 1],
            "a": CURRENT_A[n],
            "ma": CURRENT_A[n] * 1000,
            "abs_a": abs(CURRENT_A[n]),
            "abs_ma": abs(CURRENT_A[n]) * 1000,
            "minus_a": -CURRENT_A[n],
            "v": VOLTAGE_V[n],
            "step_ah": STEP_AH[n],
            "step_mah": STEP_AH[n] * 1000,
            "net_ah": NET_AH[n],
            "net_mah": NET_AH[n] * 1000,
        }
        lines += [before_step.format(**values)] * (n % 2 == 0) + [template.format(**values) + "\n"]
    return "".join(lines)


def tab_quoted(text):
    """Neware keeps a spreadsheet from reformatting a cell by a tab inside its quotes."""
    lines = (line.split(",") for line in text.splitlines())
    return "\n".join(",".join([a, *(f'"\t{c}"' if c else "" for c in rest)]) for a, *rest in lines)


EXPORTS = {
    "Maccor, unsigned, days": "Today's Date:\t1 May 2024\nProcedure:\tx.000\n"
    "Rec#\tCyc#\tStep\tTestTime\tAmp-hr\tAmps\tVolts\tState\tAux #1\t Units\t\n"
    + rows("{n}\t0\t{step}\t  0d {hms}\t{step_ah}\t{abs_a}\t{v}\t{mode}\t-2501.7\t C \t"),
    "Maccor, milliamperes": "Rec#\tCyc#\tStep\tTest (Sec)\tmAmp-hr\tmAmps\tVolts\tMD\tDPt Time\n"
    + rows("{n}\t0\t{step}\t{s}\t{step_mah}\t{abs_ma}\t{v}\t{mode}\t{date}"),
    "Maccor, discharge positive": "Rec#,Cycle P,Cycle C,Step,Test Time,Capacity (AHr),Current (A),"
    "Voltage (V),MD\n" + rows("{n},0,1,{step},:0:{hms},{step_ah},{minus_a},{v},{mode}"),
    "Neware, layers with the first step on the cycle's line": "Cycle Index,Chg. Cap.(Ah)\n"
    ",Step Index,Step Type,End Voltage(V)\n"
    ",,DataPoint,Time,Total Time,Current(A),Voltage(V),Capacity(Ah)\n1,0.02"
    + rows(",,{n},{step_hms},{hms},{a},{v},{step_ah}", NEWARE_TYPES, ",{step},{mode},{v}\n"),
    "Neware, layers with step time only": tab_quoted(
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh)\n,Step ID,Step Name,Step Time(h:min:s.ms)\n"
        ",,Record ID,Time(h:min:s.ms),Voltage(V),Current(mA),Capacity(mAh),Realtime\n1,20,10\n"
        + rows(
            ",,{n},{step_hms}.000,{v},{abs_ma},{step_mah},{date}",
            NEWARE_TYPES,
            ",{step},{mode},0:00:36\n",
        )
    ),
    "Neware, layers padded with tabs": "Cycle ID\t\t\tCap_Chg(mAh)\n\t\t\tStep ID\t\tStep Name\n"
    + "\t" * 6
    + "Record ID\t\tTime(h:min:s.ms)\tVoltage(V)\t\tCurrent(mA)\tCapacity(mAh)\tRealtime\t\t"
    "Temperature(C)\tPower(mW)\n1\t\t20\n"
    + rows(
        "\t" * 6 + "{n}\t\t\t{step_hms}.000\t{v}\t{abs_ma}\t\t{step_mah}\t\t{date}\t\t\t\t7",
        NEWARE_TYPES,
        "\t\t\t{step}\t\t\t{mode}\n",
    ),
    "Neware, rows padded more than their headers": "CycleID \tCap_Chg(mAh) \t\n"
    "\t\tStep ID \tStep Type \t\n\t\t\t\tRecord ID \tTime(h:m:s:ms:us) \tVoltage(V) \t"
    "Current(mA) \tCap(mAh) \t\n1\t\t\t20\n"
    + rows(
        "\t" * 6 + "{n}\t\t\t{step_hms}:000:000\t\t{v}\t\t\t{abs_ma}\t\t\t{step_mah}\t",
        NEWARE_TYPES,
        "\t\t\t{step}\t\t\t{mode}\n",
    ),
    "Neware, layers without their last cells": "Cycle ID,Cap_Chg(mAh)\n,Step ID,Step Name\n"
    ",,Record ID,Time(h:min:s.ms),Vol(V),Cur(mA),Cap(mAh),Min-T(C),Max-T(C)\n1,20\n"
    + rows(",,{n},{step_hms}.000,{v},{ma},{step_mah}", NEWARE_TYPES, ",{step},{mode}\n"),
    "Neware, steps and record time": "Record number,State,Steps,Current(mA),Voltage(V),"
    "Capacity(mAh),Record Time(h:min:s.ms)\n"
    + rows("{n},{mode},{step},{ma},{v},{step_mah},{step_hms}", NEWARE_TYPES),
    "Neware, Chinese": "数据序号,工步号,工步类型,时间,总时间,电流(A),电压(V),容量(Ah)\n"
    + rows("{n},{step},{mode},{step_hms},{hms},{abs_a},{v},{step_ah}", ("搁置", "充电", "放电")),
    "BDF, a step index that counts rows": "test_time_second,voltage_volt,current_ampere,step_index,"
    "step_id,net_capacity_ah\n" + rows("{s},{v},{a},{n},{step},{net_ah}"),
    "BDF, records and cycles counted": "test_time_second,voltage_volt,current_ampere,record_index,"
    "cycle_count,step_count,net_capacity_ah\n" + rows("{s},{v},{a},{n},1,{step},{net_ah}"),
    "BDF, discharge positive": "Test Time / h,Current / A,Voltage / V,Step Type / 1,Step Index / 1,"
    "Net Capacity / Ah\n"
    + rows("{h},{minus_a},{v},{mode},{step},{net_ah}", ("rest", "charge", "discharge")),
    "Digatron, German": "Schritt;Zustand;Zeit;Programmdauer;Spannung;Strom;AhAkku\n"
    + rows("{step};{mode};{date};{s};{v};{abs_a};{net_ah}", ("PAU", "LAD", "ELA")),
    "Neware, detail sheet": "Record Index,Status,Cycle,Step,Cur(mA),Voltage(V),CapaCity(mAh),"
    "Relative Time(h:min:s.ms),Absolute Time\n"
    + rows("{n},{mode},1,{step},{ma},{v},{step_mah},{step_hms},{date}", NEWARE_TYPES),
    "BioLogic, mean current and decimal commas": "EC-Lab ASCII FILE\nNb header lines : 5\n\n"
    "Record Ewe, I and time\nmode\tNs\ttime/s\tcontrol/mA\tEwe/V\t<I>/mA\t(Q-Qo)/mA.h\t\n"
    + rows("1\t{step}\t{s:E}\t5\t{v:E}\t{ma:E}\t{net_mah:E}").replace(".", ","),
    "Basytec, spaces and hours": "~Resultfile\n~\n~Time[h] DataSet DateTime Line Command U[V] "
    "I[A] Ah[Ah] State\n"
    + rows("{h} {n} {date} {step} {mode} {v} {a} {net_ah} 1", ("Pause", "Charge", "Discharge")),
    "Digatron, units after a hash": "Step,Status,Program Duration#s,Voltage#V,Current#A,AhAccu#Ah\n"
    + rows("{step},{mode},{s},{v},{a},{net_ah}", ("PAU", "CHA", "DCH")),
    "Novonix, numbered step types": "[Summary]\nNovonix\n[Protocol]\n[Save as current, voltage or "
    "time moves]\n[Data]\nStep Type,Run Time (h),Current (A),Potential (V),Capacity (Ah),"
    "Step Number\n" + rows("7,{h},{a},{v},{net_ah},{step}"),
}


@pytest.mark.parametrize(("kind", "content"), EXPORTS.items(), ids=list(EXPORTS))
def test_each_kind_of_export(read, kind, content):
    result = read(content)
    assert result.record.maker == kind.split(",")[0]
    assert result.time_s == pytest.approx(TIME_S)
    assert result.current_a == CURRENT_A
    assert result.voltage_v == VOLTAGE_V
    assert result.step == [0, 0, 1, 1, 2, 2]
    assert (result.charge_ah[-1], result.discharge_ah[-1]) == pytest.approx((0.02, 0.01))
    assert result.record.counter_net_ah == pytest.approx(0.01)
    assert result.notes == ""


def test_padding_does_not_move_a_value_into_an_empty_column(read):
    temperatures_c = read(EXPORTS["Neware, layers padded with tabs"]).temperature_c
    assert temperatures_c == pytest.approx([float("nan")] * 6, nan_ok=True)


def test_a_neware_workbook_is_read_from_its_record_and_not_its_settings(read, tmp_path):
    sheets = {
        "unit": [["Time", "Current", "Voltage"], ["min", "mA", "V"]],
        "test": [["Step Index", "Step Time(min)", "Voltage(V)", "Current(mA)"], [1, 60, 4.2, 500]],
        "record": [["DataPoint", "Total Time(min)", "Current(mA)", "Voltage(V)"], [1, 2, 9, 3.6]],
    }
    book, path = Workbook(), tmp_path / "neware.xlsx"
    for name, lines in sheets.items():
        sheet = book.create_sheet(name)
        for line in lines:
            sheet.append(line)
    book.save(path)
    result = read(path)
    assert (result.time_s, result.current_a, result.voltage_v) == ([120], [0.009], [3.6])
    book["record"].title = "mine"
    book.save(path)
    with pytest.raises(InputError, match=r"unit, test, mine.*--sheet"):
        read(path)


def test_maccors_volts_may_be_millivolts(read):
    content = "Rec#,Cyc#,Test (Sec),mAmp-hr,mAmps,Volts\n1,0,0,0,0,1850.5\n"
    result = read(content)
    assert result.voltage_v == [1.8505]
    assert "was read as mV" in result.notes
    assert read(content, units={"voltage": "V"}).voltage_v == [1850.5]
    assert "may be in mV" in read(content.replace("1850", "850")).notes


def test_a_maccor_time_without_unit_or_dates_draws_a_warning(read):
    assert "'TestTime' as s" in read("Rec#,Cyc#,TestTime,Amp-hr,Amps,Volts\n1,0,0,0,0,3\n").notes


def test_a_column_that_counts_rows_gives_no_steps(read):
    content = "Line,time_s,current_a,voltage_v\n" + "".join(f"{n},{n},0,3\n" for n in range(30))
    assert "step" not in read(content).record.columns
    assert read(content, columns={"step": "Line"}).step[-1] == 29
    assert read(content.replace("time_s", "step_time_s")).time_s[-1] == sum(range(30))


def workbook(path, sheets):
    book = Workbook()
    book.active.append(["Test report"])
    for name, part in sheets.items():
        sheet = book.create_sheet(name)
        sheet.append(["Data_Point", "Test_Time(s)", "Current(A)", "Voltage(V)"])
        for n in part:
            sheet.append([n, timedelta(days=1, seconds=TIME_S[n]), CURRENT_A[n], VOLTAGE_V[n]])
    book.save(path)
    return path


def test_a_record_goes_on_over_the_sheets_of_a_workbook(read, tmp_path):
    sheets = {"Statistics_1-8": [5], "Channel_1-8_1": range(4), "Channel_1-8_2": range(4, 6)}
    result = read(workbook(tmp_path / "arbin.xlsx", sheets))
    assert result.time_s == [86400 + time_s for time_s in TIME_S]
    assert result.voltage_v == VOLTAGE_V


def test_two_channels_in_a_workbook_need_a_choice(read, tmp_path):
    path = workbook(tmp_path / "arbin.xlsx", {"Channel_1": range(2), "Channel_2": range(2, 4)})
    with pytest.raises(InputError, match=r"Channel_1, Channel_2.*--sheet"):
        read(path)
    assert read(path, sheet="channel_2").current_a == [2, 2]


def test_a_signed_current_keeps_its_sign_against_the_mode(read):
    currents = [0.001, -1, -1, -1, 0.5]
    lines = "".join(f"{n},{a},3.7,Discharge\n" for n, a in enumerate(currents))
    assert read(f"time_s,current_a,voltage_v,mode\n{lines}").current_a == currents


def test_a_reversed_sign_draws_a_warning_and_a_flag_turns_it(read):
    content = "time_s,current_a,voltage_v\n" + rows("{s},{minus_a},{v}")
    assert "--positive discharge" in read(content).notes
    turned = read(content, positive="discharge")
    assert (turned.current_a, turned.notes) == (CURRENT_A, "")


def test_a_reversed_constant_current_shows_in_the_voltages_drift(read):
    lines = "".join(f"{n},1,{4 - n / 100}\n" for n in range(20))
    assert "other way round" in read(f"time_s,current_a,voltage_v\n{lines}").notes


def test_an_unsigned_current_draws_a_warning_and_a_flag_names_its_mode(read):
    lines = "0,0,3.6,R\n1,1,3.7,C\n2,0,3.6,R\n3,1,3.5,D\n4,0,3.6,R\n"
    content = f"time_s,current_a,voltage_v,what\n{lines}"
    assert "--mode-column" in read(content).notes
    assert read(content, columns={"mode": "what"}).current_a == [0, 1, 0, -1, 0]


@pytest.mark.parametrize(("fall_v", "warns"), [(0.1, False), (0.8, True)])
def test_an_unsigned_discharge_straight_after_a_charge_draws_a_warning(read, fall_v, warns):
    voltages = [3.2, 3.7, 4.2, 4.2 - fall_v / 2, 4.2 - fall_v]
    lines = "".join(f"{n},1,{voltage_v}\n" for n, voltage_v in enumerate(voltages))
    assert ("--mode-column" in read(f"time_s,current_a,voltage_v\n{lines}").notes) == warns


def test_a_counter_that_disagrees_is_reported(read):
    content = "time_s,current_a,voltage_v,Net Capacity / Ah\n" + rows("{s},{ma},{v},{net_ah}")
    assert "net 10 Ah, but the file's own counter gives 0.01 Ah" in read(content).notes
