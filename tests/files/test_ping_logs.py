"""The output of ping and fping, and the JSON of other probers."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from fastaoi.errors import InputError
from tests.files.logs import LATENCIES, NAN, assert_probes, read

pytestmark = pytest.mark.usefixtures("folder")
fuzz = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)

START = "PING host (192.0.2.1) 56(84) bytes of data.\n"
REPLY = "64 bytes from 192.0.2.1: icmp_seq={} ttl=57 time={} ms\n"
SUMMARY = "\n--- host ping statistics ---\n{} packets transmitted, {} received, 25% packet loss, time {}ms\n"
LINUX = f"""{START}{REPLY.format(1, 12.5)}64 bytes from 192.0.2.1: icmp_seq=1 ttl=57 time=99.0 ms (DUP!)
From 192.0.2.9 icmp_seq=2 Destination Host Unreachable
no answer yet for icmp_seq=4
{REPLY.format(4, 1020)}
--- host ping statistics ---
5 packets transmitted, 2 received, +1 duplicates, 60% packet loss, time 4004ms
rtt min/avg/max/mdev = 12.5/500/1020/400 ms
"""
MACOS = """PING host (192.0.2.1): 56 data bytes
64 bytes from 192.0.2.1: icmp_seq=0 ttl=57 time=12.500 ms
Request timeout for icmp_seq 1
64 bytes from 192.0.2.1: icmp_seq=2 ttl=57 time=14.125 ms
^C
--- host ping statistics ---
3 packets transmitted, 2 packets received, 33.3% packet loss
round-trip min/avg/max/stddev = 12.5/13.3/14.125/0.8 ms
"""
BUSYBOX = MACOS.replace("Request timeout for icmp_seq 1\n", "").replace("icmp_", "")
# The code page, and the lines that start, reply, fail, head the summary, and count.
WINDOWS = {
    "cp437": "Pinging @ with 32 bytes of data:|Reply from @: bytes=32 time={}ms TTL=117|Request timed out.|"
    "Ping statistics for @:|Packets: Sent = 4, Received = 2, Lost = 2 (50% loss),",
    "cp850": "Ping wird ausgeführt für @ mit 32 Bytes Daten:|Antwort von @: Bytes=32 Zeit={}ms TTL=117|"
    "Zeitüberschreitung der Anforderung.|Ping-Statistik für @:|Pakete: Gesendet = 4, Empfangen = 2, Verloren = 2",
    "cp858": "Envoi d'une requête 'Ping'  @ avec 32 octets de données\xa0:|Réponse de @\xa0: octets=32 temps={} ms "
    "TTL=117|Délai d'attente de la demande dépassé.|Statistiques Ping pour @:|Paquets\xa0: envoyés = 4, reçus = 2, "
    "perdus = 2 (perte 50%),",
    "cp1252": "Haciendo ping a @ con 32 bytes de datos:|Respuesta desde @: bytes=32 tiempo={}ms TTL=117|Tiempo de "
    "espera agotado para esta solicitud.|Estadísticas de ping para @:|Paquetes: enviados = 4, recibidos = 2, "
    "perdidos = 2",
    "cp852": "Badanie @ z 32 bajtami danych:|Odpowiedź z @: bajtów=32 czas={}ms TTL=117|Upłynął limit czasu żądania.|"
    "Statystyka badania ping dla @:|Pakiety: Wysłane = 4, Odebrane = 2, Utracone = 2",
    "cp857": "@ için 32 bayt veriyle Ping atılıyor:|@ yanıtı: bayt=32 süre={}ms TTL=117|İstek zaman aşımına uğradı.|"
    "@ için Ping istatistiği:|Paket: Giden = 4, Gelen = 2, Kaybolan = 2 (%50 kayıp),",
    "cp866": "Обмен пакетами с @ по с 32 байтами данных:|Ответ от @: число байт=32 время={}мс TTL=117|Превышен "
    "интервал ожидания для запроса.|Статистика Ping для @:|Пакетов: отправлено = 4, получено = 2, потеряно = 2",
    "cp932": "@ に ping を送信しています 32 バイトのデータ:|@ からの応答: バイト数 =32 時間 ={}ms TTL=117|"
    "要求がタイムアウトしました。|@ の ping 統計:|パケット数: 送信 = 4、受信 = 2、損失 = 2 (50% の損失)、",
    "gbk": "正在 Ping @ 具有 32 字节的数据:|来自 @ 的回复: 字节=32 时间={}ms TTL=117|请求超时。|@ 的 Ping 统计信息:|"
    "数据包: 已发送 = 4，已接收 = 2，丢失 = 2 (50% 丢失)，",
    "cp949": "Ping @ 32바이트 데이터 사용:|@의 응답: 바이트=32 시간={}ms TTL=117|요청 시간이 만료되었습니다.|"
    "@에 대한 Ping 통계:|패킷: 보냄 = 4, 받음 = 2, 손실 = 2 (50% 손실),",
}


def windows(page, host="192.0.2.1"):
    start, reply, lost, title, counts = WINDOWS[page].replace("@", host).split("|")
    lines = ["", start, lost, reply.format(14), lost, reply.format(16), "", title, f"    {counts}", "    (50% loss),"]
    return "\n".join([*lines, "Approximate round trip times:", "    Minimum = 14ms, Maximum = 16ms, Average = 15ms\n"])


def replies(numbers, latencies=LATENCIES):
    return "".join(map(REPLY.format, numbers, latencies))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "cp850"])
@pytest.mark.parametrize(
    ("text", "latencies"),
    [
        (LINUX, [12.5, NAN, NAN, 1020, NAN]),
        (LINUX.split("---")[0], [12.5, NAN, NAN, 1020]),
        (LINUX + MACOS, [12.5, NAN, NAN, 1020, NAN, 12.5, NAN, 14.125]),
        (BUSYBOX, [12.5, NAN, 14.125]),
        (windows("cp850") + windows("cp437") + MACOS, [NAN, 14, NAN, 16] * 2 + [12.5, NAN, 14.125]),
        ("# ping interval=200ms\n" + MACOS, [12.5, NAN, 14.125]),
        ("probe of the uplink, interval=200ms\nlimit=5ms, time=60s\n" + MACOS, [12.5, NAN, 14.125]),
        ("icmp_seq=1 time=2 ms\nicmp_seq=3 time=3 ms\n" * 2, [2, NAN, 3] * 2),
        (replies([1] * 5, range(5)), range(5)),
        (replies([1, 2, 3, 1, 2, 3, 4], range(7)), range(7)),
        (replies([40000, 40001, 1, 2], range(4)), range(4)),
        (replies([65534, 65535, 1, 0, 3], range(5)), [0, 1, 3, 2, NAN, 4]),
        (replies([5, 1, 2, 3, 4, 6], range(6)), [1, 2, 3, 4, 0, 5]),
        (replies([0, 1, 1, 2, 3, 4], range(6)), [0, 1, 3, 4, 5]),
        (replies([129, 130], [5, 6]) + "Request timeout for icmp_seq 13", [5, 6]),
        (replies([0, 5, 1, 1, 3, 4, 4, 6], range(8)), [0, 2, NAN, 4, 5, 1, 7]),
        (replies([1, 1, 2, 2, 3, 3], range(6)), [0, 2, 4]),
        (replies([101, 102]) + SUMMARY.format(102, 102, 101000), LATENCIES[:2]),
        (START + replies([3, 4]) + "5 packets transmitted, 2 received\n", [NAN, NAN, *LATENCIES[:2], NAN]),
        (replies([1], [5]) + REPLY.format(2, 6)[:-1] + " (BAD CHECKSUM!)\n" + replies([3], [7]), [5, NAN, 7]),
        ("rtt=12.3ms\nrtt=1.5s\nrtt=timeout\nrtt=800µs\nrtt=11,5 ms", [12.3, 1500, NAN, 0.8, 11.5]),
        ("1, rtt=5ms\n2, no response after rtt=900ms\n3, \x1b[32mrtt=7ms\x1b[0m\n", [5, NAN, 7]),
        ("seq=1 delay=10ms took=12ms\nseq=2 delay=10ms took=13ms\n", [12, 13]),
        ("Reply from ::1: time=2ms\nReply from 192.0.2.9: Destination host unreachable.\n" * 2, [2, NAN] * 2),
    ],
)
def test_probes_are_matched(text, latencies, encoding):
    log, _ = read(text.replace("\n", "\r\n"), encoding, timed=False)
    assert_probes(log, latencies)
    assert log.loss == pytest.approx(np.isnan(latencies).mean())


@pytest.mark.parametrize("page", WINDOWS)
@pytest.mark.parametrize("host", ["192.0.2.1", "2001:db8:0:10:20:30:40:1"])
def test_windows_in_each_language(page, host):
    whole = windows(page, host)
    for text in (whole, whole[: whole.index("\n\n")]):
        for encoding in (page, "utf-8", "utf-16"):
            log, said = read(text.replace(" TTL=117", "") if ":" in host else text, encoding)
            assert_probes(log, [NAN, 14, NAN, 16])
            assert "Left out" not in said


@pytest.mark.parametrize(
    ("reply", "summary"),
    [
        ("64 Bytes von a: icmp_seq={} ttl=5 Zeit={} ms", "4 Pakete übertragen, 2 empfangen, 50% Verlust, Zeit 600ms"),
        ("64 octets de a : icmp_seq={} ttl=5 temps={} ms", "4 paquets transmis, 2 reçus, 50% packet loss, time 600ms"),
        ("64 字节，来自 a: icmp_seq={} ttl=5 时间={} 毫秒", "已发送 4 个包， 已接收 2 个包, 50% 包丢失, 耗时 600 毫秒"),
        (
            "64 バイト応答 a: icmp_seq={} ttl=5 時間={}ミリ秒",
            "送信パケット数 4, 受信パケット数 2, 損失 50%, 時間 600ミリ秒",
        ),
        ("64 байтів з a: icmp_seq={} ttl=5 час={} мс", "Передано 4 пакетів, отримано 2, втрачено 50%, час 600 мс"),
    ],
)
def test_linux_in_other_languages(reply, summary):
    log, said = read("\n".join([reply.format(1, 2.5), reply.format(3, 3.5), "", "--- a ---", summary]))
    assert_probes(log, [2.5, NAN, 3.5, NAN], [0, 200, 400, 600])
    assert not said


@pytest.mark.parametrize(("page", "bound"), [("cp437", "time<1ms"), ("cp1252", "tiempo<1m")])
def test_a_reply_below_the_clock_counts_as_half_a_step(page, bound):
    log, said = read(windows(page).replace(bound.split("<")[0] + "=14ms", bound))
    assert log.samples.tolist() == [0.5, 16] and "time<1ms" in said


@pytest.mark.parametrize("text", [MACOS, windows("cp437"), windows("cp850")])
def test_a_remark_is_named_and_is_no_probe(text):
    lines = text.splitlines()
    log, said = read("\n".join([*lines[:3], "moved to the roof", *lines[3:]]))
    assert log.loss == read(text)[0].loss and "'moved to the roof': row 4" in said


@pytest.mark.parametrize("frame", ["```text\n{}```\n", "{}~~~ console\n"])
@pytest.mark.parametrize(
    ("top", "line"),
    [("", "{1}"), ("seq,rtt_ms\n", "{},{}"), ("seq rtt_ms\n", "{} {}"), ("", "Antwort von a: Zeit={1}ms TTL=117")],
)
def test_a_fence_of_markdown_is_no_probe(frame, top, line):
    text = top + "".join(line.format(*probe) + "\n" for probe in enumerate(LATENCIES))
    assert_probes(read(frame.format(text), interval=50)[0], LATENCIES, 50 * np.arange(len(LATENCIES)))


def test_a_prompt_is_no_probe():
    cut = windows("cp850").split("\n\n")[0]
    assert_probes(read(f"{cut}\nC:\\Users\\me>ping -t 192.0.2.1\n{cut}")[0], [NAN, 14, NAN, 16] * 2)


def test_a_late_reply_keeps_its_number_and_the_samples_their_order():
    log, _ = read(replies([1, *range(3, 21), 2, *range(21, 31)]))
    assert_probes(log, LATENCIES[[0, 19, *range(1, 19), *range(20, 30)]])
    assert log.loss == 0 and log.samples.tolist() == LATENCIES.tolist()


@pytest.mark.parametrize("end", ["", "\n"])
def test_a_last_line_may_be_cut_anywhere(end):
    last = REPLY.format(131, 12.5)
    for length in range(1, last.index(" ms") + 1):
        log, said = read(replies(range(101, 131)) + last[:length] + end)
        assert_probes(log, LATENCIES)
        assert "cut short: row 31" in said


STAMPS = {
    "ping -D": lambda at: f"[{at.timestamp():.6f}] ",
    "epoch ms": lambda at: f"{1000 * at.timestamp():.0f},",
    "iso": lambda at: f"{at.isoformat(timespec='milliseconds')} ",
    "time of day": lambda at: f"{at:%H:%M:%S.%f} ",
    "logging": lambda at: f"{at:%Y-%m-%d %H:%M:%S,%f} - ",
    "syslog": lambda at: f"{at:%b %d %H:%M:%S.%f} box7 ping[41]: ",
    "date": lambda at: f"{at:%a %b %d %H:%M:%S.%f} UTC {at.year}: ",
    "american": lambda at: f"[{at:%m/%d/%Y %I:%M:%S.%f %p}] ",
    "german": lambda at: f"{at:%d.%m.%Y %H:%M:%S,%f}\t",
}


def stamped(stamp, sent, latencies):
    """Lines in the order of receipt, across midnight."""
    zero = datetime(2024, 3, 31, 23, 59, 57, tzinfo=UTC)
    events = [(at + took, REPLY.format(n, took)) for n, (at, took) in enumerate(zip(sent, latencies, strict=True), 1)]
    events = [(0, START), *sorted(event for event in events if event[0] >= 0)]
    summary = SUMMARY.format(len(sent), len(events) - 1, int(sent[-1]))
    events += [(events[-1][0], line) for line in summary.splitlines(keepends=True)]
    return "".join(stamp(zero + timedelta(milliseconds=at)) + line for at, line in events)


@pytest.mark.parametrize("name", STAMPS)
def test_a_stamp_marks_the_receipt(name):
    latencies = np.r_[NAN, LATENCIES[:9].round(), 901, 702, [NAN] * 15, LATENCIES[9:20].round(), NAN, NAN]
    log, said = read(stamped(STAMPS[name], 200.0 * np.arange(40), latencies))
    assert_probes(log, latencies, 200 * np.arange(40))
    assert not said


@pytest.mark.parametrize("interval", [200, 700, 1003])
def test_whole_seconds_keep_the_pace(interval):
    latencies, sent = np.random.default_rng(1).uniform(10, 90, 900).round(), interval * np.arange(900.0)
    latencies[100:103], latencies[300:320] = [1500, 1300, 1100], NAN
    sent[600:] += 60_000
    log, said = read(stamped(lambda at: f"{at:%H:%M:%S} ", sent, latencies))
    np.testing.assert_array_equal(log.trace.latencies, latencies)
    np.testing.assert_allclose(np.delete(np.diff(log.trace.times), 599), interval, rtol=0.01)
    assert "paused once" in said


def test_a_log_pasted_from_a_web_page():
    assert_probes(read(LINUX.replace(" ", "\xa0"))[0], [12.5, NAN, NAN, 1020, NAN], 1001 * np.arange(5))


def test_times_from_a_summary_or_an_interval():
    assert_probes(read(LINUX)[0], [12.5, NAN, NAN, 1020, NAN], 1001 * np.arange(5))
    assert_probes(read(MACOS)[0], [12.5, NAN, 14.125])
    assert_probes(read(MACOS, interval=50)[0], [12.5, NAN, 14.125], [0, 50, 100])


FPING = "a : [0], 64 bytes, 12.1 ms (12.1 avg, 0% loss)\na : [2], 64 bytes, 11.8 ms (11.9 avg, 33% loss)\n"


@pytest.mark.parametrize(
    ("text", "latencies"),
    [
        ("host : 12.1 13.0 - 11.8\n", [12.1, 13, NAN, 11.8]),
        (FPING + "a : [3], timed out (11.9 avg, 50% loss)\n", [12.1, NAN, 11.8, NAN]),
        (FPING + "a : duplicate for [2], 64 bytes, 15.0 ms\n\na : 12.1 - 11.8 -\n", [12.1, NAN, 11.8, NAN]),
        (FPING + "\na : xmt/rcv/%loss = 4/2/50%, min/avg/max = 11.8/11.9/12.1\n", [12.1, NAN, 11.8, NAN]),
    ],
)
def test_fping(text, latencies):
    assert_probes(read(text)[0], latencies)


def test_fping_with_stamps_and_with_several_hosts():
    first, second = FPING.splitlines(keepends=True)
    assert_probes(read(f"[1700000000.01210] {first}[1700000002.01180] {second}")[0], [12.1, NAN, 11.8], [0, 1000, 2000])
    assert_probes(read("a  : 1.0 2.0\nbb : - 4.0\n", column="bb")[0], [NAN, 4])


def test_irtt():
    def trip(sent, rtt):
        stamps = {"client": {"send": {"wall": 1700000000 * 10**9 + sent, "monotonic": 5000 + sent}}}
        return {"lost": "false" if rtt else "true_up", "timestamps": stamps, "delay": {"rtt": rtt} if rtt else {}}

    text = json.dumps({"version": {}, "round_trips": [trip(0, 12_500_000), trip(10**8, 0), trip(2 * 10**8, 800_000)]})
    assert_probes(read(text)[0], [12.5, NAN, 0.8], [0, 100, 200])


def test_ripe_atlas():
    def result(probe, at, *items):
        return {"type": "ping", "prb_id": probe, "msm_id": 5, "timestamp": 1700000000 + at, "result": items}

    bursts = [result(1, 240, {"error": "no route"}, {"rtt": 3}), result(1, 0, {"rtt": 1.5}, {"rtt": 9, "dup": 1})]
    singles = [result(2, 0, {"rtt": 4.5}), result(2, 60, {"x": "*"}), result(2, 120, {"rtt": 5.5})]
    assert_probes(read(json.dumps(bursts, indent=1))[0], [1.5, NAN, 3])
    assert_probes(read("\n".join(map(json.dumps, bursts + singles)), column="2")[0], [4.5, NAN, 5.5], [0, 6e4, 12e4])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINUX.replace("12.5 ms", "-3 ms"), "row 2.*no readable time"),
        (LINUX.replace("12.5 ms", "12.5 furlongs"), "row 2.*no readable time"),
        (replies([1]) + REPLY.format(2, "")[:-4] + "\n" + replies([3]), "row 2.*no readable time"),
        (START + SUMMARY.format(40, 30, 39000), "only a summary"),
        (replies([1, 99_999_999]), "from 1 to 99999999"),
        ("".join(f"[170000000{at}.1] {replies([1])}" for at in (6, 7, 8, 9, 1)), "row 5.*steps back.*--independent"),
        (f"20240304100059 {replies([1])}20240304100100 {replies([2])}", "neither a date nor a Unix time"),
        ("a : 1.0 2.0\nb : 3.0 4.0\n", "hosts 'a', 'b'. Name one"),
        ("HOST: box   Loss%   Snt   Last   Avg\n  1.|-- gateway  0.0%  10  0.4  0.5\n", "mtr.*only summaries"),
        ('{"report": {"mtr": {"dst": "a"}, "hubs": []}}', "mtr.*only summaries"),
        ("Mtr_Version,Start_Time,Status,Host,Hop,Ip,Loss%,Snt, ,Last,Avg\n", "mtr"),
        ("5 iterations (warmup 1) ping test:\nReply from 192.0.2.1: 12.34ms\n", "psping.*column rtt_ms"),
        ('[{"prb_id": 1, "type": "traceroute"}]', "traceroute measurement of RIPE Atlas"),
        ('{"round_trips": [{}]}', "not as irtt"),
        ('{"pings": [1, 2]}', "no list of probes"),
        ('{"round_trips": [', "JSON is damaged"),
    ],
)
def test_bad_logs(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@fuzz
@given(
    st.lists(st.tuples(st.none() | st.integers(1, 2500), st.booleans()), min_size=4, max_size=60),
    st.sampled_from([0, 1, 101, 65520]),
    st.sampled_from(["", " (DUP!)"]),
    st.booleans(),
)
def test_any_run_of_late_lost_and_doubled_replies(fates, first, mark, is_stamped):
    fates = [(20, False), *fates, (2600, False)]
    events = []
    for place, (took, is_doubled) in enumerate(fates):
        number, sent = (first + place) % 65536, 200 * place
        if took:
            events.append((sent + took, REPLY.format(number, took)))
        if took and is_doubled:
            events.append((sent + took + 1, REPLY.format(number, took + 1)[:-1] + f"{mark}\n"))
    lines = [f"[{1.7e9 + at / 1000:.6f}] " * is_stamped + line for at, line in sorted(events)]
    latencies = [took or NAN for took, _ in fates]
    assert_probes(read("".join(lines))[0], latencies, 200 * np.arange(len(fates)) if is_stamped else None)


@fuzz
@given(st.data(), st.sampled_from([LINUX, windows("cp866"), FPING, stamped(STAMPS["iso"], [0, 9, 18], [3, 4, 5])]))
def test_damage_gives_a_log_or_a_clear_error(data, text):
    for _ in range(data.draw(st.integers(1, 4))):
        at = data.draw(st.integers(0, len(text)))
        text = (
            text[:at] + data.draw(st.text("019.,:=<-e[]% \n", max_size=3)) + text[at + data.draw(st.integers(0, 30)) :]
        )
    try:
        log, _ = read(text)
    except InputError:
        return
    assert sorted(log.samples) == sorted(log.trace.latencies[log.trace.latencies >= 0])
