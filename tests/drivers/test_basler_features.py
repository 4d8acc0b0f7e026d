"""Real GenICam node maps with the steps and the names that pylon's emulator lacks."""

import pytest
from pypylon import genicam

from krism_devices.drivers.basler import Features
from krism_devices.drivers.protocols import Region

HEADER = """<RegisterDescription ModelName="Test" VendorName="Test" ToolTip=""
 StandardNameSpace="None" SchemaMajorVersion="1" SchemaMinorVersion="1" SchemaSubMinorVersion="0"
 MajorVersion="1" MinorVersion="0" SubMinorVersion="0"
 ProductGuid="00000000-0000-0000-0000-000000000001"
 VersionGuid="00000000-0000-0000-0000-000000000002"
 xmlns="http://www.genicam.org/GenApi/Version_1_1"><Category Name="Root"/>"""


def node_map(*nodes):
    loaded = genicam.CNodeMapRef()
    loaded._LoadXMLFromString(HEADER + "".join(nodes) + "</RegisterDescription>")
    return loaded


def number(kind, name, value, least, most, step=None):
    limits = f"<Min>{least}</Min><Max>{most}</Max>"
    increment = f"<Inc>{step}</Inc>" if step else ""
    return f'<{kind} Name="{name}"><Value>{value}</Value>{limits}{increment}</{kind}>'


def choice(name, *entries):
    """It starts at its last entry."""
    listed = "".join(
        f'<EnumEntry Name="{entry}"><Value>{index}</Value></EnumEntry>'
        for index, entry in enumerate(entries)
    )
    return f'<Enumeration Name="{name}">{listed}<Value>{len(entries) - 1}</Value></Enumeration>'


def axis(size, offset, pixels, step):
    """A size and an offset, each limited by the other. They start at the sensor's far edge."""

    def limited(name, value, least, step, other):
        return f"""
        <Integer Name="{name}"><pValue>{name}Held</pValue>
          <Min>{least}</Min><pMax>{name}Room</pMax><Inc>{step}</Inc></Integer>
        <Integer Name="{name}Held"><Value>{value}</Value></Integer>
        <IntSwissKnife Name="{name}Room"><pVariable Name="USED">{other}Held</pVariable>
          <Formula>{pixels}-USED</Formula></IntSwissKnife>"""

    return limited(size, step, step, step, offset) + limited(offset, pixels - step, 0, 2, size)


def test_a_region_snaps_to_the_steps_and_stays_on_the_sensor():
    features = Features(
        node_map(axis("Width", "OffsetX", 2560, 32), axis("Height", "OffsetY", 1000, 2))
    )
    sensor = features.sensor_size()
    assert sensor == (2560, 1000)
    assert features.set_region(Region(2001, 7, 500, 101, 2), sensor) == Region(2000, 8, 512, 102, 1)
    assert features.set_region(Region(900, 0, 2400, 5000), sensor) == Region(160, 0, 2400, 1000)


@pytest.mark.parametrize(
    ("node", "taken_us"),
    [
        (number("Float", "ExposureTime", 100, 21, 1e6), 1234.5),
        (number("Float", "ExposureTime", 100, 21, 1e6, 10), 1231),
        (number("Float", "ExposureTimeAbs", 100, 21, 1e6), 1234.5),
        (number("Integer", "ExposureTimeRaw", 21, 21, 1_000_000, 35), 1246),
    ],
)
def test_exposure_under_each_name(node, taken_us):
    features = Features(node_map(node))
    assert features.set_exposure(0.0012345) == pytest.approx(taken_us / 1e6)
    assert features.set_exposure(0) == pytest.approx(21e-6)
    assert 0.9999 < features.set_exposure(50) <= 1


def test_what_would_bend_the_response_is_switched_off():
    nodes = node_map(
        choice("GainAuto", "Off", "Continuous"),
        choice("ExposureAuto", "Off", "Continuous"),
        '<Boolean Name="GammaEnable"><Value>1</Value></Boolean>',
        number("Float", "Gamma", 2.2, 0, 4),
        number("Integer", "DigitalShift", 2, 0, 4),
    )
    Features(nodes).make_linear()
    names = ("GainAuto", "ExposureAuto", "GammaEnable", "Gamma", "DigitalShift")
    assert [nodes.GetNode(name).Value for name in names] == ["Off", "Off", False, 1, 0]


@pytest.mark.parametrize("packed", ["Mono12p", "Mono12Packed"])
def test_a_packed_format_is_preferred_to_mono16(packed):
    nodes = node_map(choice("PixelFormat", "Mono16", packed, "Mono8"))
    assert Features(nodes).choose_pixel_format(12, None) == packed
    assert nodes.GetNode("PixelFormat").Value == packed


def test_an_ace_2_loses_its_srgb_curve_its_defect_correction_and_its_averaging():
    nodes = node_map(
        choice("BslColorSpace", "Off", "sRgb"),
        choice("BslDefectPixelCorrectionMode", "Off", "StaticOnly", "On"),
        choice("BinningHorizontalMode", "Sum", "Average"),
        choice("BinningVerticalMode", "Average"),
    )
    Features(nodes).make_linear()
    names = ("BslColorSpace", "BslDefectPixelCorrectionMode", "BinningHorizontalMode")
    assert [nodes.GetNode(name).Value for name in names] == ["Off", "Off", "Sum"]


@pytest.mark.parametrize(("kind", "name"), [("Float", "Gain"), ("Integer", "GainRaw")])
def test_the_gain_is_read_under_each_name(kind, name):
    assert Features(node_map(number(kind, name, 6, 0, 400))).gain() == 6
