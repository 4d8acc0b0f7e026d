"""A page in Chromium, as its reader uses it."""

import base64
import io

import numpy as np
from PIL import Image
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.support.wait import WebDriverWait

MARKUP = '</script><img src=x onerror="document.title=1"> {{ 7 * 7 }} & "é" <!--'


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())
        self.wait()

    def wait(self):
        browser = self.browser
        if browser.find_elements("id", "status"):
            WebDriverWait(browser, 120, 0.1).until(lambda _: self["value"].text)
        # The page's policy logs an error for anything that it would fetch or run besides its own.
        assert browser.get_log("browser") == []

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def texts(self, selector):
        return [element.text for element in self.browser.find_elements("css selector", selector)]

    def drag(self, view, cube, *points):
        """Press at the first (row, column), and let go at the last."""
        size, pointer = self[view].size, ActionChains(self.browser, 0)
        for index, (row, column) in enumerate(points):
            x = ((column + 0.5) / cube.shape[1] - 0.5) * size["width"]
            y = ((row + 0.5) / cube.shape[0] - 0.5) * size["height"]
            pointer.move_to_element_with_offset(self[view], x, y)
            if index == 0:
                pointer.click_and_hold()
        pointer.release().perform()

    def name_kept(self, *names):
        fields = self.browser.find_elements("css selector", "#legend input")
        for field, name in zip(fields, names, strict=False):
            field.send_keys(Keys.CONTROL, "a", Keys.NULL, name)

    def save(self, folder):
        behaviour = {"behavior": "allow", "downloadPath": str(folder)}
        self.browser.execute_cdp_cmd("Browser.setDownloadBehavior", behaviour)
        self["save"].send_keys(Keys.SPACE)
        path = folder / "spectra.csv"
        WebDriverWait(self.browser, 120, 0.05).until(lambda _: path.exists() and path.read_bytes())
        return path

    def axis_values(self):
        labels = self.browser.find_elements("css selector", "#plot text[text-anchor=end]")
        return [float(label.text) for label in labels]

    def point(self):
        return tuple(int(self[name].get_property("value")) for name in ("row", "column"))

    def picture(self, name):
        script = "return arguments[0].src ?? arguments[0].toDataURL()"
        uri = self.browser.execute_script(script, self[name])
        return np.asarray(Image.open(io.BytesIO(base64.b64decode(uri.partition(",")[2]))))[:, :, :3]

    def band_picture(self):
        return self.picture("band-picture")[:, :, 0]
