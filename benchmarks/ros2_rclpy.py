"""ROS 2 nodes, for the Python that has rclpy. See ros2.py.

The arguments are send, receive, or serve or call with PORT (unused) and CALLS.
"""

import array
import sys
import time

import numpy as np
import rclpy
from rclpy.executors import SingleThreadedExecutor
from sensor_msgs.msg import LaserScan
from std_srvs.srv import SetBool

from benchmarks.isolation import require_isolation
from benchmarks.nodes_timing import Timing, expect
from benchmarks.readings_control import Control

DEPTH = 100  # reliable, and deep enough that no scan is lost, as none is in dssp


def send(node, executor):
    publisher = node.create_publisher(LaserScan, "scan", DEPTH)
    while not publisher.get_subscription_count():
        time.sleep(0.01)
    scan = LaserScan(angle_min=-np.pi, angle_increment=np.pi / 720, range_max=12.0)
    scan.header.frame_id = "laser"
    for job in Control("send").jobs():
        for number in job.numbers:
            time.sleep(job.period)
            scan.header.stamp.sec = number
            # An `array` is taken as it is, whereas each item of a list would be checked.
            scan.ranges = array.array("f", job.reading(number).astype(np.float32).tobytes())
            publisher.publish(scan)


def receive(node, executor):
    def take(scan):
        meter.take(scan.header.stamp.sec, scan.ranges)

    subscription = node.create_subscription(LaserScan, "scan", take, DEPTH)
    while not subscription.get_publisher_count():
        time.sleep(0.01)
    for _, meter in Control("receive").meters(dtype=np.float32):
        while not meter.done:
            executor.spin_once()


def serve(node, executor, port, calls):
    count = 0

    def add(request, response):
        nonlocal count
        count += request.data
        response.success, response.message = True, str(count)
        return response

    node.create_service(SetBool, "add", add)
    print("ready", flush=True)
    executor.spin()


def call(node, executor, port, calls):
    client = node.create_client(SetBool, "add")
    client.wait_for_service()
    request = SetBool.Request(data=True)
    for number in Timing(int(calls)):
        reply = client.call_async(request)
        while not reply.done():  # quicker than awaiting it, or spin_until_future_complete
            executor.spin_once()
        expect(int(reply.result().message), number)


if __name__ == "__main__":
    require_isolation()
    side, *arguments = sys.argv[1:]
    rclpy.init(args=[], signal_handler_options=rclpy.SignalHandlerOptions.NO)
    # What the work does not need is off, since the executor polls it on every spin.
    own = rclpy.create_node(side, enable_rosout=False, start_parameter_services=False)
    spinner = SingleThreadedExecutor()  # the experimental EventsExecutor hangs in these wheels
    spinner.add_node(own)
    {"send": send, "receive": receive, "serve": serve, "call": call}[side](own, spinner, *arguments)
