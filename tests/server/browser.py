"""Debian's Chromium on the server's page, with a camera that plays a file."""

import contextlib
import os
import shutil

from selenium import webdriver
from selenium.common.exceptions import StaleElementReferenceException
from selenium.webdriver import Keys
from selenium.webdriver.support.wait import WebDriverWait

UNDO = object()
_DROP = """
const [zone, files] = arguments, dataTransfer = new DataTransfer();
for (const [name, bytes] of files) dataTransfer.items.add(new File([new Uint8Array(bytes)], name));
zone.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
"""


class Browser(webdriver.Chrome):
    def all(self, selector):
        return self.find_elements("css selector", selector)

    def one(self, selector):
        return self.find_element("css selector", selector)

    def card(self, name, part=None):
        [card] = [x for x in self.all("#classes li") if x.get_attribute("data-name") == name]
        return card.find_element("css selector", part) if part else card

    def bar(self, name):
        return self.one(f'#bars [data-name="{name}"] button')

    def until(self, condition):
        WebDriverWait(self, 300, 0.2, [StaleElementReferenceException]).until(lambda _: condition())

    def shows(self, selector, text):
        self.until(lambda: any(text in each.text for each in self.all(selector)))

    def press(self, *keys):
        actions = webdriver.ActionChains(self)
        for key in keys:
            if key is UNDO:
                actions.key_down(Keys.CONTROL).send_keys("z").key_up(Keys.CONTROL)
            else:
                actions.send_keys(key)
        actions.perform()

    def drop(self, zone, files):
        """`files` maps names to bytes."""
        self.execute_script(_DROP, zone, [[name, list(content)] for name, content in files.items()])

    def screen(self, width, height):
        metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)


@contextlib.contextmanager
def chromium(scratch):
    """Its camera plays `scratch/camera.mjpeg`, as that is when the camera starts."""
    assert shutil.which("chromedriver"), "Run: apt-get install chromium chromium-driver"
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    options.add_experimental_option("prefs", {"download.default_directory": str(scratch)})
    for flag in (
        "--headless",
        "--disable-gpu",
        "--disable-dev-shm-usage",
        # Chromium reaches nothing but the server under test.
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        "--use-fake-ui-for-media-stream",
        "--use-fake-device-for-media-stream",
        f"--use-file-for-fake-video-capture={scratch / 'camera.mjpeg'}",
        # It does not start as root otherwise.
        *["--no-sandbox"] * (os.geteuid() == 0),
    ):
        options.add_argument(flag)
    with Browser(options, webdriver.ChromeService(shutil.which("chromedriver"))) as browser:
        browser.screen(1200, 900)
        yield browser
